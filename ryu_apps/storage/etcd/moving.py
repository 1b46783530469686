"""The state as a whole, out of etcd and into it."""

from __future__ import annotations

import time

import msgspec

from anchor_core.control.commit import Records
from anchor_core.control.leadership import Seat
from ryu_apps.configuration.options import AppOptions
from ryu_apps.storage.etcd.client import Etcd, get, has_revision
from ryu_apps.storage.etcd.journal import Journal
from ryu_apps.storage.store import StoreError


def read(options: AppOptions, only_if_stopped: bool = False) -> Records:
    """It is consistent, also while a leader writes."""
    etcd = Etcd(options)
    etcd.find_a_node()
    if only_if_stopped:
        _idle_seat(etcd)
    journal = Journal(etcd)
    journal.catch_up()
    return journal.records


def write(options: AppOptions, records: Records) -> None:
    """Never over another state."""
    etcd = Etcd(options)
    etcd.find_a_node()
    revision, journal = _idle_seat(etcd), Journal(etcd)
    journal.catch_up()
    if journal.records:
        raise StoreError(f"etcd has a state under {options.etcd_prefix} already: choose another --etcd-prefix")
    journal.append(records, has_revision(etcd.key("seat"), revision), epoch=0)


def _idle_seat(etcd: Etcd) -> int:
    """The seat's revision, once it has been seen to stand still."""
    read_seat = [get(etcd.key("seat"))]
    (before,) = etcd.transact(read_seat).ranges
    if not before:
        return 0
    time.sleep(2 * msgspec.json.decode(before[0].value, type=Seat).takeover_seconds)
    if etcd.transact(read_seat).ranges != [before]:
        raise StoreError("a controller is using the state on etcd: stop them all first")
    return before[0].mod_revision
