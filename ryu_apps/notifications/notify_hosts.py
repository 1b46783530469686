"""Where notifications may go. An application chooses the URL, so without this it could make us call any host."""

from __future__ import annotations

import re
from collections.abc import Collection
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import NamedTuple
from urllib.parse import urlsplit

from anchor_core.errors import InputError

LONGEST_URL = 2048
_NAME = re.compile(r"([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9_-]{0,62}\.?")


class HostNotAllowed(InputError):
    pass


class Target(NamedTuple):
    """A URL, taken apart once, so that the host which is checked is the one which is called."""

    tls: bool
    host: str
    port: int
    path: str


def host_or_network(word: str) -> str:
    """One entry of `notify_hosts`, in its plain form."""
    if _NAME.fullmatch(word.lower()):
        return word.lower().rstrip(".")
    try:
        return str(ip_network(word.strip("[]")))
    except ValueError:
        raise ValueError(f"{word!r} is not a host name, an address or a network; leave out scheme and port") from None


class NotifyHosts:
    """A name is allowed only if it is listed itself. What it resolves to could change after the check."""

    def __init__(self, entries: Collection[str]) -> None:
        self.allow(entries)

    def allow(self, entries: Collection[str]) -> None:
        self._names = {entry for entry in entries if _NAME.fullmatch(entry)}
        self._networks: list[IPv4Network | IPv6Network] = [ip_network(one) for one in set(entries) - self._names]

    def target(self, url: str) -> Target:
        wrong = InputError("it must be an http or https URL in ASCII, with no user or password")
        try:
            parts = urlsplit(url)
            host, port = (parts.hostname or "").rstrip("."), parts.port
        except ValueError:
            raise wrong from None
        is_plain = re.fullmatch(rf"[!-~]{{1,{LONGEST_URL}}}", url) and "@" not in parts.netloc
        if not (is_plain and parts.scheme in ("http", "https") and host) or port == 0:
            raise wrong
        if not self._allows(host):
            raise HostNotAllowed(f"{host} is not among the controller's notify_hosts; ask its operator to add it")
        tls, path = parts.scheme == "https", (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        return Target(tls, host, port or (443 if tls else 80), path)

    def _allows(self, host: str) -> bool:
        try:
            address = ip_address(host)
        except ValueError:
            return host in self._names
        return any(address in network for network in self._networks)
