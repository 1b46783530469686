"""What only a leader can know, such as which anchors answer. It passes this on, so that a standby shows the same."""

from __future__ import annotations

import zlib
from typing import Any

import msgspec

Json = dict[str, Any]
_MOST_ENTRIES = 1000  # Of one list in the status. etcd refuses a large value.
# These keys of the status are about one process. Its counters are among them, so that no dashboard sums one twice.
_OWN = frozenset(
    {
        *("role", "started_at", "ready", "controllers", "last_event", "last_slot"),
        *("switches", "switches_down", "switches_unsynced", "switch_clashes"),
        *("relocations", "pfcp", "slot_failures", "rules_refused", "rules_repaired", "octets_unbilled", "ues_expired"),
        *("anchors_started", "anchors_stopped", "anchor_failures"),
    }
)
_OWN_ERRORS = frozenset({"store", "controller", "clock", "history"})


def pack_report(status: Json, anchors: Json) -> bytes:
    shared = {key: value[:_MOST_ENTRIES] if isinstance(value, list) else value for key, value in status.items()}
    shared["errors"] = _without(status["errors"], _OWN_ERRORS)
    report = {"status": _without(shared, _OWN), "anchors": anchors}
    return zlib.compress(msgspec.json.encode(report, enc_hook=float))  # The hook is for NumPy's floats.


def unpack_report(packed: bytes) -> Json:
    """It has the keys `status` and `anchors`."""
    return msgspec.json.decode(zlib.decompress(packed), type=Json)


def _without(whole: Json, keys: frozenset[str]) -> Json:
    return {key: value for key, value in whole.items() if key not in keys}
