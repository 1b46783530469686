"""The PFCP association with one UPF. It is proven, never assumed.

An answered heartbeat proves nothing: Open5GS goes on answering after it has dropped the association, and ignores every
session request. So the proof is an empty modification of a session, which also shows that the UPF still holds it.
Asking for a new association is the last resort, because some UPFs then drop their sessions.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from enum import Enum

from anchor_core.control.clock import Clock
from anchor_core.control.life import Life
from anchor_core.control.messages import ProbeAnswered
from anchor_core.control.options import ControlOptions
from anchor_core.control.ports import UpfsPort
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_core.pfcp.profiles import Profile, recognise
from anchor_core.pfcp.wire import Ies

LOG = logging.getLogger(__name__)


class AssociationState(str, Enum):
    NONE = "none"
    UNPROVEN = "unproven"
    PROVEN = "proven"


NONE, UNPROVEN, PROVEN = AssociationState
# Invariant: requests about copies are sent only while it is PROVEN.
ASSOCIATION_LIFE = Life(
    "association",
    {
        (NONE, UNPROVEN): "the UPF accepts it",
        (UNPROVEN, PROVEN): "the UPF answers about a session",
        (UNPROVEN, NONE): "the UPF denies it, or answers only heartbeats",
        (PROVEN, UNPROVEN): "we were away, or the UPF was",
        (PROVEN, NONE): "the UPF denies it, or answers only heartbeats",
    },
)


class Finding(Enum):
    """What a response has shown."""

    NOTHING = 1
    PROOF = 2
    SESSIONS_LOST = 3
    REFUSAL = 4


_FIRST_WAIT, _BACK_OFF, _LONGEST_WAIT = 0.1, 1.6, 2.0  # In seconds, between association requests or proofs.
_SAME_NUMBER_SECONDS = 1.5  # A UPF runs a repeated number once. Two requests in flight would be two associations.
_PROOF_SECONDS = 10.0
_WARY_SECONDS = 6.0  # After our absence, a heartbeat that we missed can still time out and end the association.
_TRUST_HEARTBEAT_SECONDS = 15.0  # A UPF sends heartbeats only while it is associated.
# Unanswered proofs or heartbeats after which we associate again: where that does no harm, and where it may.
_PATIENCE = {True: 3, False: 20}
_LAPSE_MISSES = 4  # With the heartbeat that has just left. Random loss seldom takes three in a row.
_NO_SESSION = 0x7FFFFFFF  # A SEID to ask about when the UPF holds none of ours.


def shows_loss(answer: ProbeAnswered) -> bool:
    """Whether the response to an empty modification shows that the UPF does not hold the session."""
    cause = values.read_cause(values.response_ies(answer.response, answer.seid))
    # A UPF that has lost a session may have given its SEID to another, whose SEID is then in the header.
    return cause == Cause.SESSION_NOT_FOUND or (cause == Cause.ACCEPTED and answer.response.seid != answer.seid)


class Association:
    """`copies` is the anchor's live map from our SEIDs to the UPF's."""

    def __init__(
        self,
        clock: Clock,
        options: ControlOptions,
        links: UpfsPort,
        site: int,
        name: str,
        copies: Mapping[int, int | None],
        profile: Profile,
        *,
        learns_profile: bool,
    ) -> None:
        self._clock, self._options, self._links, self._site, self._name = clock, options, links, site, name
        self._copies, self._learns_profile, self.profile = copies, learns_profile, profile
        self.misses_of_a_lapse = max(_LAPSE_MISSES, 2 * options.heartbeat_misses // 3)
        self.our_stamp = clock.stamp()
        self.its_stamp: int | None = None
        self.begin(NONE)

    def begin(self, state: AssociationState, delay: float = 0.0) -> None:
        self.state, self.misses = state, 0  # Heartbeats are counted, not timed, so a pause of ours kills no anchor.
        self._heartbeat_at = self._ask_at = self._clock.now + delay
        self._asked = 0  # Association requests or proofs that are unanswered.
        self._request = 0, -math.inf  # The last association request's sequence number, and when that was new.
        self._needs_heartbeat = False
        self._wary_until = self._clock.now + _WARY_SECONDS * (state is UNPROVEN)

    def restore(self, our_stamp: int, its_stamp: int | None, learned: Profile) -> None:
        self.our_stamp, self.its_stamp = our_stamp, its_stamp
        self.profile = learned if self._learns_profile else self.profile

    def begin_new_life(self, delay: float = 0.0) -> None:
        """With a newer recovery stamp, on which a UPF drops whatever it still holds of ours."""
        now = self._clock.stamp()
        self.our_stamp = now if values.is_later(now, self.our_stamp) else (self.our_stamp + 1) % 2**32
        self.its_stamp = None
        self._links.reset(self._site)
        self.begin(NONE, delay)

    def doubt(self) -> None:
        self._wary_until = self._clock.now + _WARY_SECONDS
        if self.state is PROVEN:
            self._enter(UNPROVEN)

    def hasten_proof(self) -> None:
        if not self._asked:
            self._ask_at = min(self._ask_at, self._clock.now)

    def denied(self) -> None:
        if self.state is not NONE:
            LOG.warning("the UPF at %s has dropped our association; asking for a new one", self._name)
            self._enter(NONE)

    def note_response(self) -> None:
        self.misses = 0

    def note_its_heartbeat(self) -> None:
        if self.state is PROVEN and not self._asked and not self._copies and self._clock.now >= self._wary_until:
            self._ask_at = self._clock.now + _TRUST_HEARTBEAT_SECONDS

    def is_dead(self) -> bool:
        return self._clock.now >= self._heartbeat_at and self.misses >= self._options.heartbeat_misses

    def tick(self) -> None:
        now, patience = self._clock.now, _PATIENCE[self.profile.may_associate_again]
        if now >= self._heartbeat_at:
            # After its restart, Open5GS answers nothing but an association request.
            if self.misses >= patience and self.state is not NONE:
                self._enter(NONE)
            self._heartbeat_at = now + (_FIRST_WAIT if self._needs_heartbeat else self._options.heartbeat_seconds)
            if self.its_stamp is not None:
                self._links.probe(self._site, Msg.HEARTBEAT, [values.recovery_stamp(self.our_stamp)])
                self.misses += not self._needs_heartbeat
                self._needs_heartbeat &= self._asked < patience
            if self.state is PROVEN and self._links.is_struggling(self._site):
                self.hasten_proof()
        if now >= self._ask_at:
            if self._asked >= patience and self.misses <= 1:
                self.denied()
            self._ask_at = now + min(_FIRST_WAIT * _BACK_OFF ** min(self._asked, 20), _LONGEST_WAIT)
            self._asked += 1
            if self.state is NONE:
                self._ask_to_associate()
            elif not self._needs_heartbeat:
                self._ask_for_proof()

    def only_heartbeat(self) -> None:
        """In place of `tick`, while nothing can be stored."""
        if self._clock.now >= self._heartbeat_at:
            self._heartbeat_at, self.misses = self._clock.now + self._options.heartbeat_seconds, self.misses + 1
            self._links.probe(self._site, Msg.HEARTBEAT, [values.recovery_stamp(self.our_stamp)])

    def next_due(self) -> float:
        return min(self._heartbeat_at, self._ask_at)

    def lacks_the_copy(self, message: ProbeAnswered) -> bool:
        """Whether this is the response to a proof, and shows that the UPF has lost the copy that it asked about."""
        is_proof = message.response.type - 1 == Msg.MODIFICATION
        return is_proof and shows_loss(message) and self._copies.get(message.seid) == message.upf_seid

    def answered(self, message: ProbeAnswered, loss_is_expected: bool) -> Finding:
        """Raises Refusal if the response is malformed. One lost copy means that all are, unless that is expected."""
        kind, ies = message.response.type - 1, message.response.ies()
        if kind == Msg.MODIFICATION:
            return self._proof_answered(message, values.read_cause(ies), loss_is_expected)
        if kind == Msg.ASSOCIATION_SETUP and values.read_cause(ies) != Cause.ACCEPTED:
            return Finding.REFUSAL
        stamp = values.read_recovery_stamp(ies)
        if self.its_stamp not in (None, stamp):
            return Finding.SESSIONS_LOST
        self.its_stamp, self.misses = stamp, 0
        if kind == Msg.ASSOCIATION_SETUP:
            self._accepted(ies)
        elif self._needs_heartbeat and self.state is UNPROVEN:
            self._needs_heartbeat = False
            if not self._copies:
                return self._proven()
            self._asked, self._ask_at = 0, self._clock.now
        return Finding.NOTHING

    def _accepted(self, response: Ies) -> None:
        if self._learns_profile and (profile := recognise(response)) is not self.profile:
            LOG.info("the UPF at %s gets the profile %s", self._name, profile.name)
            self.profile = profile
        if self.state is NONE:
            self._enter(UNPROVEN)
            # A heartbeat comes first: Open5GS acts on a newer stamp only then, and would drop our first copies too.
            self._needs_heartbeat, self._heartbeat_at = True, self._clock.now
        else:
            self.hasten_proof()

    def _proof_answered(self, message: ProbeAnswered, cause: int, loss_is_expected: bool) -> Finding:
        self.misses = 0
        if self.state is NONE or self._needs_heartbeat:
            return Finding.NOTHING
        if cause == Cause.NO_ASSOCIATION:
            self.denied()
            return Finding.NOTHING
        if self.lacks_the_copy(message) and not loss_is_expected:
            return Finding.SESSIONS_LOST
        return self._proven()

    def _proven(self) -> Finding:
        news = self.state is not PROVEN
        if news:
            self._enter(PROVEN)
        now = self._clock.now
        self._asked, self._ask_at = (
            0,
            now + (self._options.heartbeat_seconds if now < self._wary_until else _PROOF_SECONDS),
        )
        return Finding.PROOF if news else Finding.NOTHING

    def _ask_to_associate(self) -> None:
        address, (sequence, since) = self._options.pfcp_address, self._request
        ies = [values.node_id(address), values.recovery_stamp(self.our_stamp)]
        ies += [values.retain_sessions(address)] if self._copies and self.profile.asks_for_retention else []
        if self._clock.now < since + _SAME_NUMBER_SECONDS:
            self._links.probe(self._site, Msg.ASSOCIATION_SETUP, ies, sequence=sequence)
        else:
            self._request = self._links.probe(self._site, Msg.ASSOCIATION_SETUP, ies), self._clock.now

    def _ask_for_proof(self) -> None:
        """About the oldest copy: if any was lost, that one was."""
        held = ((seid, its) for seid, its in self._copies.items() if its is not None)
        self._links.probe(self._site, Msg.MODIFICATION, [], *next(held, (0, _NO_SESSION)))

    def _enter(self, state: AssociationState) -> None:
        self.state = ASSOCIATION_LIFE.step(self.state, state)
        self._asked, self._ask_at, self._request, self._needs_heartbeat = 0, self._clock.now, (0, -math.inf), False
