"""Finding UEs and stations by part of a name, and UEs by address."""

from __future__ import annotations

import heapq
import re
from collections.abc import Iterator, Sequence
from ipaddress import ip_address

from anchor_core.control.queries import Queries
from ryu_apps.rest.pacing import paced

_OF_A_KIND = re.compile(r"(station|site|cell|anchor|ue)\s+(.+)", re.IGNORECASE)
_Match = tuple[int, int, str, str]  # The name's flaws as a match, its length, itself, and its kind. The least is best.


def search(queries: Queries, stations: Sequence[str], text: str, limit: int) -> list[dict[str, str]]:
    """A text such as "station 217" or "UE 5" also finds those of that kind by the rest."""
    holder = _holder_of_address(queries, text)
    names = list(queries.ue_names())  # A copy, because UEs come and go between the pieces.
    best = heapq.nsmallest(limit, _matches(names, "ue", text)) + list(_matches(stations, "station", text))
    if said := _OF_A_KIND.fullmatch(text):
        pool, kind = (names, "ue") if said[1].lower() == "ue" else (stations, "station")
        found = {match[2:] for match in best}
        best += heapq.nsmallest(limit, (match for match in _matches(pool, kind, said[2]) if match[2:] not in found))
    if holder is not None:
        best = [(0, 0, holder, "ue"), *(match for match in best if match[2:] != (holder, "ue"))]
    return [{"kind": kind, "name": name} for _, _, name, kind in sorted(best)[:limit]]


def attached_ue(queries: Queries, text: str) -> str | None:
    """By its name, its bare IMSI or its address."""
    named = (name for name in (text, f"imsi-{text}") if name in queries.ue_names())
    return next(named, None) or _holder_of_address(queries, text)


def _matches(names: Sequence[str], kind: str, text: str) -> Iterator[_Match]:
    wanted = text.casefold()
    for name in paced(names):
        if wanted in (folded := name.casefold()):
            yield (name != text) + (folded != wanted) + (not folded.startswith(wanted)), len(name), name, kind


def _holder_of_address(queries: Queries, text: str) -> str | None:
    try:
        return queries.ue_with_address(ip_address(text).packed[:8])  # An IPv6 UE owns its /64.
    except ValueError:
        return None
