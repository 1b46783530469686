"""What each UPF has refused to hold, so that it is not offered the same again and again.

Open5GS leaks a session for each one that it refuses, as for a DNN that it lacks, until it has room for none. So a
session that was refused waits, five times as long each time. When several of one kind have been refused in a row, all
of that kind wait, and single ones try at intervals that double. A UPF that restarts is offered everything again.

A UPF that holds no session of the DNN that it keeps refusing is not full, but lacks that DNN. Plans are told of that
for longer than the UPF's life, or they would open the site again as soon as it was stopped.
"""

from __future__ import annotations

import logging
import math
from collections import OrderedDict
from typing import Union

from msgspec import Struct

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import Session
from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.rules import network_instances
from anchor_core.pfcp.wire import find, parse

LOG = logging.getLogger(__name__)
_FIRST_WAIT_SECONDS, _FIRST_KIND_WAIT_SECONDS = 2.0, 10.0
_IN_A_ROW = 3
_MOST_KEPT = 10_000
_FIRST_LACK_SECONDS, _LONGEST_LACK_SECONDS = 300.0, 86_400.0

Kind = tuple[object, ...]
_Key = tuple[int, int, Union[int, Kind]]  # The site, our stamp for its UPF's life, and a SEID or a kind.


def kind_of(session: Session) -> Kind:
    """What a UPF's configuration may lack: the session's DNN, by either of its names, with its kind of address."""
    rules = parse(session.rules)
    instances = frozenset(network_instances(rules, session.summary.addresses[0]))
    return find(rules, Ie.APN_DNN), instances, find(rules, Ie.PDN_TYPE)


class _Bar(Struct):
    seconds: float
    refusals: int = 0
    until: float = -math.inf


class RefusedCopies:
    def __init__(self, context: Context) -> None:
        self._clock, self._anchors, self._name = context.clock, context.anchors, context.wiring.anchor_name
        self._bars: OrderedDict[_Key, _Bar] = OrderedDict()
        self._lives: dict[int, int] = {}  # By site, our stamp for the last life in which its UPF refused anything.
        self._lacks: dict[tuple[int, str], _Bar] = {}  # By site and DNN.

    def barred_until(self, session: Session, site: int) -> float:
        if site not in self._lives:
            return -math.inf
        return max((bar.until for bar in self._bars_of(session, site) if bar), default=-math.inf)

    def offered(self, session: Session, site: int) -> None:
        """If its kind was barred, it is the one that tries, and the others wait on."""
        for bar in self._bars_of(session, site)[1:]:
            if bar and bar.refusals >= _IN_A_ROW and self._clock.now >= bar.until:
                bar.seconds *= 2
                bar.until = self._clock.now + bar.seconds

    def accepted(self, session: Session, site: int) -> None:
        self._lacks.pop((site, session.network.dnn), None)
        for key in self._keys(session, site):
            self._bars.pop(key, None)

    def note_lack(self, site: int, dnn: str) -> None:
        now = self._clock.now
        self._lacks = {key: bar for key, bar in self._lacks.items() if now < bar.until + _LONGEST_LACK_SECONDS}
        bar = self._lacks.setdefault((site, dnn), _Bar(_FIRST_LACK_SECONDS))
        bar.until, bar.seconds = now + bar.seconds, min(4 * bar.seconds, _LONGEST_LACK_SECONDS)
        LOG.error("the UPF at %s refuses the DNN %r: add that to it, and run `anchorctl free`", self._name(site), dnn)

    def lacks(self) -> set[tuple[int, str]]:
        return {key for key, bar in self._lacks.items() if self._clock.now < bar.until}

    def forgive(self, site: int) -> None:
        self._lacks = {key: bar for key, bar in self._lacks.items() if key[0] != site}
        self._bars = OrderedDict((key, bar) for key, bar in self._bars.items() if key[0] != site)

    def refused(self, session: Session, site: int) -> bool:
        """Returns whether this has barred all of its kind."""
        self._lives[site] = self._anchors.our_stamp(site)
        own_key, kind_key = self._keys(session, site)
        own = self._bars[own_key] = self._bars.pop(own_key, _Bar(_FIRST_WAIT_SECONDS))
        kind = self._bars[kind_key] = self._bars.pop(kind_key, _Bar(_FIRST_KIND_WAIT_SECONDS))
        while len(self._bars) > _MOST_KEPT:
            self._bars.popitem(last=False)
        own.until, own.seconds = self._clock.now + own.seconds, 5 * own.seconds
        kind.refusals += 1
        if kind.refusals == _IN_A_ROW:
            kind.until = self._clock.now + kind.seconds
        return kind.refusals == _IN_A_ROW

    def _keys(self, session: Session, site: int) -> list[_Key]:
        life = self._anchors.our_stamp(site)
        return [(site, life, session.seid), (site, life, kind_of(session))] if self._lives.get(site) == life else []

    def _bars_of(self, session: Session, site: int) -> list[_Bar | None]:
        return [*map(self._bars.get, self._keys(session, site))]
