"""The controller's own sessions on one UPF, which carry the probes of its data path. There is one for each UE address.

They stay for as long as the UPF's life. Their SEIDs are stored, so that a restart of ours makes no second set.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from anchor_core.control.anchors.association import shows_loss
from anchor_core.control.messages import ProbeAnswered
from anchor_core.control.options import ControlOptions
from anchor_core.control.ports import UpfsPort
from anchor_core.network.path_probes import PathProbes
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.dialect import translate
from anchor_core.pfcp.numbers import RESTORATION, Cause, Ie, Msg
from anchor_core.pfcp.profiles import Profile
from anchor_core.pfcp.wire import Ies, pack, parse

_FIRST_SEID = 1 << 62  # Far above those of UEs' sessions, which count microseconds since 1970.


class _Pending(NamedTuple):
    kind: int
    key: bytes
    sequence: int


class ProbeSessions:
    """A session's key is its TEID, the address of its tunnel's far end, and its UE's address."""

    def __init__(self, options: ControlOptions, links: UpfsPort, probes: PathProbes, site: int, n3: bytes) -> None:
        self._options, self._links, self._site, self._n3 = options, links, site, n3
        self._wanted = [values.octets(teid, 4) + probes.far_end + ue for ue, teid in probes.ues]
        self._restoration = False  # The UPF takes our TEIDs only with the restoration flag.
        self.restore({})

    def restore(self, held: Mapping[bytes, int]) -> None:
        self.held = dict(held)  # The UPF's SEID of each.
        self.refusal = ""
        self._doubted = set(held)
        self._pending: _Pending | None = None

    def doubt(self) -> None:
        """Ask whether the UPF still holds them."""
        self._doubted = set(self.held)

    @property
    def complete(self) -> bool:
        return all(key in self.held for key in self._wanted)

    def step(self, profile: Profile) -> None:
        """Send the next request, or repeat the one that is unanswered."""
        kind, key, sequence = self._pending or self._next()
        if kind:
            ies = parse(translate(self._establishment(key), profile)[0]) if kind == Msg.ESTABLISHMENT else []
            sequence = self._links.probe(self._site, kind, ies, _seid(key), self.held.get(key, 0), sequence)
            self._pending = _Pending(kind, key, sequence)

    def awaits(self, message: ProbeAnswered) -> bool:
        return self._pending is not None and self._pending.sequence == message.response.sequence

    def answered(self, message: ProbeAnswered) -> bool:
        """Returns whether to take the next step at once. Raises Refusal if the response is malformed."""
        assert self._pending is not None
        (kind, key, _), self._pending, ies = self._pending, None, message.response.ies()
        cause = values.read_cause(ies)
        if cause == Cause.NO_ASSOCIATION:
            return False
        if kind != Msg.ESTABLISHMENT:
            self._doubted.discard(key)
            if kind == Msg.DELETION or shows_loss(message):
                del self.held[key]
        elif cause == Cause.ACCEPTED:
            self.held[key], self.refusal = values.read_f_seid(ies), ""
        elif cause == Cause.INVALID_F_TEID_ALLOCATION and not self._restoration:
            self._restoration = True
        else:
            self.refusal = f"it refuses the probe's session for {values.address_text(key[8:16])}"
            self.refusal += f" with {values.cause_text(cause)}"
            return False
        return True

    def _next(self) -> _Pending:
        """A stored SEID is checked before it is used in a deletion, since the UPF may have given it to a UE."""
        due = [(Msg.MODIFICATION, key) for key in self._doubted]
        due += [(Msg.DELETION, key) for key in self.held if key not in self._wanted]
        due += [(Msg.ESTABLISHMENT, key) for key in self._wanted if key not in self.held]
        return _Pending(*due[0], 0) if due else _Pending(0, b"", 0)

    def _establishment(self, key: bytes) -> bytes:
        node_id = values.node_id(self._options.pfcp_address)
        head: Ies = [node_id, values.f_seid(_seid(key), node_id[1][1:])]
        rules = templates.plain_session(key[8:], values.number(key[:4]), self._n3, key[:8], self._options.dnn)
        return pack(head) + rules + pack([(Ie.SEREQ_FLAGS, bytes([RESTORATION]))] * self._restoration)


def _seid(key: bytes) -> int:
    return _FIRST_SEID + values.number(key[:4])
