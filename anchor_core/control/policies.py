"""A policy says which anchors may serve some sessions. The first one that matches a session counts."""

from __future__ import annotations

from typing import NamedTuple

MOST_POLICIES = 1000


class Policy(NamedTuple):
    """It matches the sessions that have all that it gives. What it does not give is empty."""

    anchors: tuple[str, ...]  # The names of sites, and "core".
    dnn: str = ""
    snssai: str = ""
    ue: str = ""  # A name or a bare IMSI, in which * stands for any text.
