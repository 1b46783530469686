"""The two requests of each quick handover. Its copies do not list them, so that a plain yes touches no session.

Before the session has a turn, or hears any other answer, they are handed back to its copies. From then on they are like
those of a modification that was accepted before its copies had confirmed it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from anchor_core.control.ports import AnchorsPort, SequencePort, UpfLinksPort
from anchor_core.control.sessions.copies import Copies
from anchor_core.control.sessions.session import Session
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.channel import SMF_MODIFICATION, Request
from anchor_core.pfcp.dialect import translate
from anchor_core.pfcp.numbers import Msg


class QuickRequests:
    def __init__(self, copies: Copies, anchors: AnchorsPort, links: UpfLinksPort, sequence: SequencePort) -> None:
        self._copies, self._anchors, self._links, self._sequence = copies, anchors, links, sequence
        self.under_way: dict[int, Sequence[int]] = {}  # By SEID: the numbers of its requests to the core and the edge.
        self._unanswered: dict[int, Request] = {}  # By number.

    def send(self, session: Session, bodies: Sequence[bytes], sequences: Sequence[int] = ()) -> None:
        """To its idle standby and its idle serving copy. With `sequences`, it repeats what was sent before."""
        sequences = self.under_way[session.seid] = sequences or (self._sequence.next(), self._sequence.next())
        for site, body, sequence in zip((CORE, session.steered_to), bodies, sequences):
            if copy := session.copies.get(site):
                (body,) = translate(body, self._anchors.profile(site))
                self._copies.note_version(copy, session.version)
                request = Request(Msg.MODIFICATION, sequence, copy.seid or 0, body, session.seid)
                self._unanswered[sequence] = request
                self._links.submit(site, request, SMF_MODIFICATION)

    def confirm(self, request: Request) -> bool:
        """A UPF has accepted a request. Returns whether that was one of these."""
        unanswered = self._unanswered
        if unanswered.pop(request.sequence, None) is None:
            return False
        to_core, to_edge = self.under_way[request.owner]
        if to_core not in unanswered and to_edge not in unanswered:
            del self.under_way[request.owner]
        return True

    def is_awaited(self, session: Session) -> bool:
        return any(site in self._anchors.ready for site, _ in self._outstanding(session))

    def hand_back(self, session: Session) -> None:
        """Its copies list what is unanswered. The caller has the session stored with the next commit."""
        for site, request in self._outstanding(session):
            del self._unanswered[request.sequence]
            if copy := session.copies.get(site):
                self._copies.note_sent(copy, request)
        del self.under_way[session.seid]

    def _outstanding(self, session: Session) -> Iterator[tuple[int, Request]]:
        for site, sequence in zip((CORE, session.steered_to), self.under_way.get(session.seid, ())):
            if request := self._unanswered.get(sequence):
                yield site, request
