"""A large fleet's memory on huge pages. Sessions lie all over it, and finding their pages is 5 % of a slot's work."""

from __future__ import annotations

import resource
from collections.abc import Iterator
from pathlib import Path

import eventlet
import eventlet.tpool

from ryu_apps import patches

POLICY = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_LEAST_KIB, _GROWTH_KIB = 256 << 10, 16 << 10
_LOOK_SECONDS = 5.0
_PIECE = 16 << 20  # A multiple of a huge page.


def use_when_large() -> None:
    """Only where the host leaves it to each program. Elsewhere all have huge pages already, or none is to have them."""
    due_at = _LEAST_KIB
    while POLICY.exists() and "[madvise]" in POLICY.read_text():
        if _peak_kib() >= due_at:
            for start, end in _heap_pieces():
                eventlet.tpool.execute(patches.move_to_huge_pages, start, end)
            due_at = _peak_kib() + _GROWTH_KIB
        eventlet.sleep(_LOOK_SECONDS)


def _peak_kib() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _heap_pieces() -> Iterator[tuple[int, int]]:
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        addresses, rights, _, _, _, *name = line.split()
        if rights == b"rw-p" and name in ([], [b"[heap]"]):
            start, end = (int(address, 16) for address in addresses.split(b"-"))
            for at in range(start - start % _PIECE, end, _PIECE):
                yield max(at, start), min(at + _PIECE, end)
