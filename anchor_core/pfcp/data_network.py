"""Which data network a session reaches, and on which slice."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.rules import network_instances
from anchor_core.pfcp.wire import find, parse

_OPERATOR = re.compile(r"\.mnc\d{3}\.mcc\d{3}\.gprs$")  # A full DNN ends in its operator's identifier (TS 23.003, 9.1).
_DNN = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")
_SLICE = re.compile(r"([0-9]{1,3})(?:-([0-9a-f]{6}))?")
_NO_SD = "ffffff"


class DataNetwork(NamedTuple):
    """Each is empty if the SMF has not named it."""

    dnn: str  # In lower case, since DNNs are compared without regard to case.
    snssai: str  # As TS 29.571 writes it: "1", or "1-000001" with a slice differentiator.

    def is_within(self, dnn: str, snssai: str) -> bool:
        """An empty argument matches all, and a slice without a differentiator matches every one of its type."""
        return dnn in ("", self.dnn) and snssai in ("", self.snssai, self.snssai.partition("-")[0])


shared = lru_cache(maxsize=1024)(DataNetwork)  # Thousands of sessions have the same few.


def data_network_of(packed_rules: bytes, address: bytes) -> DataNetwork:
    """An SMF that sends no DNN names the data network as the network instance of the UE's `address`."""
    rules = parse(packed_rules)
    dnn = find(rules, Ie.APN_DNN) or min(network_instances(rules, address), default=b"")
    snssai = find(rules, Ie.S_NSSAI) or b""
    return shared(_dnn_text(dnn), _slice_text(snssai[0], snssai[1:4].hex()) if snssai else "")


def read_dnn(text: str) -> str:
    dnn = _OPERATOR.sub("", text.strip().lower())
    if len(dnn) > 100 or not _DNN.fullmatch(dnn):
        raise ValueError("a DNN is labels of letters, digits and hyphens, joined by dots, such as internet")
    return dnn


def read_snssai(text: str) -> str:
    found = _SLICE.fullmatch(text.strip().lower())
    if not found or int(found[1]) > 255:
        raise ValueError("a slice is an SST up to 255, with or without an SD of six hex digits, such as 1 or 1-000001")
    return _slice_text(int(found[1]), found[2] or "")


def snssai_json(snssai: str) -> dict[str, int | str] | None:
    sst, _, sd = snssai.partition("-")
    return None if not sst else {"sst": int(sst), "sd": sd} if sd else {"sst": int(sst)}


def _slice_text(sst: int, sd: str) -> str:
    return str(sst) if len(sd) < len(_NO_SD) or sd == _NO_SD else f"{sst}-{sd}"


def _dnn_text(value: bytes) -> str:
    """The standard puts its length before each label. Some SMFs send plain text, which such lengths never fit."""
    labels, at = [], 0
    while at < len(value):
        labels.append(value[at + 1 : at + 1 + value[at]])
        at += 1 + value[at]
    text = (b".".join(filter(None, labels)) if at == len(value) else value).decode("ascii", "replace").lower()
    return _OPERATOR.sub("", text) if text.isprintable() else value.hex()
