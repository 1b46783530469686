"""Which connection may speak for which switch. A datapath id is only a claim, which any host can make.

The first of these that applies decides:

1. The inventory lists the switch's `certificate` or `address`. The connection must have all that is listed.
2. The connection's certificate bears the name of a switch. It is that switch, from any address, and no other.
3. The switch has connected before. It must have the same certificate's subject or, without one, the same address.
"""

from __future__ import annotations

import json
import logging
import os
import time
from collections.abc import Container
from pathlib import Path
from typing import Any, NamedTuple

import eventlet
import eventlet.semaphore
import msgspec

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory
from ryu_apps.process.listeners import plain_address
from ryu_apps.process.threads import in_thread

LOG = logging.getLogger(__name__)
FILE_NAME, VERSION = "switches.json", 1
_CLASH_SECONDS = 60.0  # How long a clash is shown after its last attempt. Open vSwitch calls at least every 8 s.
_SAVE_SECONDS = 0.2  # Switches that arrive together share one write.


class Caller(NamedTuple):
    address: str
    subject: str = ""  # Its certificate's subject, if ca_certs has verified one.
    names: frozenset[str] = frozenset()  # That certificate's common names and DNS names.

    @classmethod
    def of(cls, datapath: Any) -> Caller:
        certificate: Any = getattr(datapath.socket, "getpeercert", dict)() or {}
        subject = [pair for part in certificate.get("subject", ()) for pair in part]
        pairs = [*subject, *certificate.get("subjectAltName", ())]
        names = frozenset(value for key, value in pairs if key in ("commonName", "DNS"))
        return cls(str(plain_address(datapath.address[0])), ", ".join(map("=".join, subject or pairs)), names)


class _File(msgspec.Struct):
    version: int
    first_seen: dict[str, dict[str, str]] = {}  # By datapath id, in hexadecimal: its "address" and "subject".


class Identities:
    """What is learned is kept in `folder`, if there is one. Controllers on etcd each learn for themselves."""

    def __init__(self, inventory: Inventory, folder: str) -> None:
        self.follow(inventory)
        self._path = Path(folder, FILE_NAME) if folder else None
        self._first_seen = _load(self._path) if self._path and self._path.exists() else {}
        self._clashes: dict[int, tuple[float, dict[str, str]]] = {}
        self._is_saving, self._writing = False, eventlet.semaphore.Semaphore()

    def follow(self, inventory: Inventory) -> None:
        self.names = {dpid: name for name, dpid in inventory.switches.items()}
        self._addresses, self._certificates = inventory.switch_addresses, inventory.switch_certificates
        self._by_certificate = {self._certificates.get(name, name): name for name in inventory.switches}

    def objection(self, dpid: int, caller: Caller) -> str | None:
        """Why the caller is not the switch with this datapath id, if it is not."""
        if (name := self.names.get(dpid)) is None:
            return "it has just left the inventory"
        address, certificate = self._addresses.get(name), self._certificates.get(name)
        if address not in (None, caller.address):
            return f"the inventory lists it at {address}"
        if certificate and certificate not in caller.names:
            return f"the inventory lists its certificate as {certificate!r}, which ca_certs must have signed"
        named = {self._by_certificate[one] for one in caller.names & self._by_certificate.keys()}
        if certificate or name in named:
            return None
        if named:
            return f"its certificate is that of switch {min(named)}"
        first = self._first_seen.get(f"{dpid:x}")
        if address or not first:
            return None
        cure = "If the switch has changed, disconnect the old one and send SIGHUP, or list it in the inventory"
        if first.get("subject") and caller.subject:
            return None if first["subject"] == caller.subject else f"it first came as {first['subject']!r}. {cure}"
        return None if first.get("address") == caller.address else f"it first came from {first.get('address')}. {cure}"

    def remember(self, dpid: int, caller: Caller) -> None:
        seen = {"address": caller.address, "subject": caller.subject}
        if self._first_seen.get(f"{dpid:x}") != seen:
            self._first_seen[f"{dpid:x}"] = seen
            self._save_soon()

    def forget_all_but(self, connected: Container[int]) -> None:
        self._first_seen = {key: seen for key, seen in self._first_seen.items() if int(key, 16) in connected}
        self._clashes = {dpid: clash for dpid, clash in self._clashes.items() if dpid in connected}
        self._save_soon()

    def note_clash(self, dpid: int, caller: Caller, reason: str) -> None:
        now, clash = time.monotonic(), {"switch": self.names.get(dpid, ""), "address": caller.address, "reason": reason}
        if dpid not in self._clashes or now > self._clashes[dpid][0] + _CLASH_SECONDS:
            LOG.error("%(address)s claims the datapath id of switch %(switch)s, and is refused: %(reason)s", clash)
        self._clashes[dpid] = now, clash

    def clashes(self) -> list[dict[str, str]]:
        return [clash for at, clash in self._clashes.values() if time.monotonic() < at + _CLASH_SECONDS]

    def _save_soon(self) -> None:
        if self._path and not self._is_saving:
            self._is_saving = True
            eventlet.spawn_after(_SAVE_SECONDS, self._save, self._path)

    def _save(self, path: Path) -> None:
        self._is_saving = False
        with self._writing:  # A disk that hangs must not stop the event loop.
            in_thread(_write, path, dict(self._first_seen))


def _write(path: Path, first_seen: dict[str, dict[str, str]]) -> None:
    draft = path.with_suffix(".new")
    try:
        with draft.open("w") as file:
            json.dump({"version": VERSION, "first_seen": first_seen}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        LOG.error("where each switch came from cannot be stored, so a restart will learn it anew: %s", error)


def _load(path: Path) -> dict[str, dict[str, str]]:
    try:
        stored = msgspec.json.decode(path.read_bytes(), type=_File)
        first_seen = {f"{int(key, 16):x}": seen for key, seen in stored.first_seen.items()}
    except (msgspec.DecodeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}): delete it, and the switches are learned anew") from None
    if stored.version > VERSION:
        raise InputError(f"{path} has format {stored.version}, which is newer than this release's: upgrade ryu-anchor")
    return first_seen
