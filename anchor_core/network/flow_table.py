"""One switch's rules: those wanted, those known to be installed, and the batch on its way.

A slot, a reconnect and an audit all end in `next_batch`, which compares the first two. A waiter, such as a session,
is told when the switch has confirmed its change.

An audit first only takes a checksum of the rules that the switch lists, which is several times as quick as looking
each up. If that is not the expected one, the switch is read again, rule by rule.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import reduce
from operator import xor
from typing import NamedTuple

from anchor_core.network.pipeline import TO_BLOCK, TO_HOST, TURN_BACK, Action, Match

Changes = list[tuple[Match, "Action | None"]]  # None removes the rule.


class Confirmation(NamedTuple):
    done: list[int]  # Waiters with nothing outstanding here.
    refused: list[int]  # Waiters with a rule that the switch would not take.


def _checksum(rules: Iterable[tuple[Match, Action | None]]) -> int:
    """Uses XOR: a tuple's hash is nearly the sum of its parts', so in a sum two swapped actions would often cancel."""
    return reduce(xor, map(hash, rules), 0)


class FlowTable:
    def __init__(self) -> None:
        self.wanted: dict[Match, Action] = {}
        # What is installed, or None, where it may not be what is wanted. A second table would double the memory.
        self._outdated: dict[Match, Action | None] = {}
        self._was_read = False  # Until then nothing counts as installed.
        self._was_listed = False  # Until a first listing has ended, the switch may hold any rule.
        self.connected = False
        self.synced = False  # A full comparison has been confirmed since it connected.
        self.listing = False
        self._must_read = False
        self._must_compare = False  # The next read goes rule by rule.
        self._unlisted_sum: int | None = None  # During a read by checksum: of the rules that it has yet to see.
        self._unlisted: set[Match] = set()  # Believed to be installed, and not yet seen by the read in progress.
        self._unsure: set[Match] = set()  # Their batch was on its way when the connection broke.
        self._dirty: set[Match] = set()
        self._waiting: dict[int, set[Match]] = {}
        self._batch: tuple[Changes, dict[int, set[Match]]] | None = None
        self._refused: set[Match] = set()
        self._refused_routes: set[Match] = set()  # Ever, since `_refused` is empty during a retry.
        self._stuck: dict[int, set[Match]] = {}  # Waiters whose outdated rule the switch refuses to change.

    @property
    def busy(self) -> bool:
        return self._batch is not None or self.listing

    @property
    def refusing(self) -> bool:
        return bool(self._refused)

    @property
    def lacks_a_route(self) -> bool:
        return any(self.installed(match) != self.wanted.get(match) for match in self._refused_routes)

    @property
    def awaits_a_read(self) -> bool:
        return self._must_read and not self.busy

    @property
    def unsent(self) -> int:
        return len(self._dirty)

    def installed(self, match: Match) -> Action | None:
        return self._outdated.get(match, self.wanted.get(match)) if self._was_read else None

    def holds(self, match: Match, action: Action) -> bool:
        """Whether the rule is installed, and no change to it is on its way."""
        return match not in self._outdated and self.installed(match) == action

    def may_hold(self, match: Match) -> bool:
        return not self._was_listed or match in self._unsure or self.installed(match) is not None

    def _waiting_lists(self) -> list[dict[int, set[Match]]]:
        return [self._waiting, self._stuck, *([self._batch[1]] if self._batch else [])]

    def awaited_by(self, waiter: int) -> set[Match]:
        return set().union(*(waiting.get(waiter, ()) for waiting in self._waiting_lists()))

    def put(self, match: Match, action: Action | None, waiter: int | None = None) -> None:
        if action is None:
            old = self.wanted.pop(match, None)
        else:
            old, self.wanted[match] = self.wanted.get(match), action
        if self._was_read:
            self._outdated.setdefault(match, old)
        if self.connected:  # Otherwise the read after connecting finds it.
            self._dirty.add(match)
        if waiter is None:
            return
        if waiter in self._stuck:
            self.watch(waiter, (match,))
        elif waiter in self._waiting:
            self._waiting[waiter].add(match)
        else:
            self._waiting[waiter] = {match}

    def watch(self, waiter: int, matches: Iterable[Match]) -> None:
        self._waiting.setdefault(waiter, set()).update(matches, self._stuck.pop(waiter, ()))

    def unwatch(self, waiter: int) -> None:
        self._waiting.pop(waiter, None)
        self._stuck.pop(waiter, None)

    def waiters(self) -> list[int]:
        return sorted(set().union(*self._waiting_lists()))

    def excuse(self, shapes: Collection[int]) -> list[int]:
        """Nobody waits for rules of these shapes any more. Returns the waiters that now wait for nothing here."""
        lists = self._waiting_lists()
        waiters = set().union(*lists)
        for waiting in lists:
            for waiter, matches in list(waiting.items()):
                waiting[waiter] = {match for match in matches if match[0] not in shapes}
                if matches and not waiting[waiter]:
                    del waiting[waiter]
        return list(waiters.difference(*lists))

    def connect(self) -> None:
        self.disconnect()
        self.connected = self._must_read = True

    def disconnect(self) -> None:
        for waiter, matches in (self._batch[1] if self._batch else {}).items():
            self.watch(waiter, matches)
        self._unsure.update(match for match, _ in (self._batch[0] if self._batch else ()))
        self.retry()
        self._batch = None
        self._dirty = set()
        self.connected = self.synced = self.listing = self._must_read = False

    def audit(self) -> None:
        self._must_read = self.connected

    def retry(self) -> None:
        self._dirty |= self._refused
        self._refused = set()
        for waiter in list(self._stuck):
            self.watch(waiter, ())

    def start_read(self) -> bool:
        """Whether to ask for the switch's rules now. Batches wait for the answer, so it cannot be out of date."""
        if not self.awaits_a_read:
            return False
        if not self._was_read:
            self._was_read, self._outdated = True, dict.fromkeys(self.wanted)
        if self.synced and not self._must_compare:
            unsure = [match for match in self._outdated if match in self.wanted]
            self._unlisted_sum = (
                _checksum(self.wanted.items())
                ^ _checksum(zip(unsure, map(self.wanted.__getitem__, unsure)))
                ^ _checksum(rule for rule in self._outdated.items() if rule[1] is not None)
            )
        else:
            self._unlisted_sum, self._unlisted = None, set(self.wanted)
            for match, action in self._outdated.items():
                (self._unlisted.discard if action is None else self._unlisted.add)(match)
        self._must_read, self._must_compare, self.listing = False, False, True
        return True

    def read(self, rules: Iterable[tuple[Match, Action]], last: bool = True) -> int:
        """Record one part of the switch's listing of its rules. Returns how many differ from what we expected."""
        if self._unlisted_sum is not None:
            self._unlisted_sum ^= _checksum(rules)
            if last and self._unlisted_sum:
                self._must_read = self._must_compare = True
            self.listing = not last
            return 0
        outdated, wanted, unlisted, wrong = self._outdated, self.wanted, self._unlisted, 0
        for match, action in rules:
            unlisted.discard(match)
            if outdated.get(match, wanted.get(match)) != action:
                self._note_installed(match, action)
                wrong += 1
                if match in outdated:
                    self._dirty.add(match)
        if last:
            for match in unlisted:
                self._note_installed(match, None)
            self._dirty.update(unlisted if self.synced else outdated)
            self._unsure.clear()
            self._was_listed = True
            self.listing, self._unlisted, wrong = False, set(), wrong + len(unlisted)
        return wrong if self.synced else 0

    def _note_installed(self, match: Match, action: Action | None) -> None:
        if self.wanted.get(match) == action:
            self._outdated.pop(match, None)
        else:
            self._outdated[match] = action

    def next_batch(self, most: int | None = None) -> Changes | None:
        """Additions, then removals. An empty batch is a bare barrier, for waiters whose change needs no message.

        With `most`, it is for only as many of the earliest waiters as fit, and the rest is left for the next.
        """
        if not self.connected or self.busy or self._must_read or (self.synced and not (self._dirty or self._waiting)):
            return None
        waiting = self._earliest(most) if most and self.synced else {}
        if waiting:
            candidates = set().union(*waiting.values())
            self._dirty -= candidates
        else:
            waiting, candidates = self._waiting, self._dirty.union(*self._waiting.values())
            self._dirty, self._waiting = set(), {}
        changes: Changes = []
        removals: Changes = []
        for match in candidates:
            action = self.wanted.get(match)
            if self._outdated.get(match, action) == action:
                self._outdated.pop(match, None)
            elif action is None:
                removals.append((match, None))
            elif match[0] == TURN_BACK:  # Before the route that needs it.
                changes.insert(0, (match, action))
            else:
                changes.append((match, action))
        changes += removals
        if self._refused:
            self._refused -= candidates
        self._batch = changes, waiting
        return changes

    def _earliest(self, most: int) -> dict[int, set[Match]]:
        waiters = []
        for waiter, matches in self._waiting.items():
            most -= len(matches)
            if most < 0:
                break
            waiters.append(waiter)
        return {waiter: self._waiting.pop(waiter) for waiter in waiters}

    def confirm(self, refused_at: Iterable[int]) -> Confirmation:
        """The batch's barrier came back, after errors for the changes at these positions."""
        assert self._batch is not None
        changes, waiting = self._batch
        refused = {changes[position][0] for position in refused_at}
        for match, action in [change for change in changes if change[0] not in refused] if refused else changes:
            if self._dirty and match in self._dirty:
                self._note_installed(match, action)
            else:
                del self._outdated[match]
        if not self.synced:
            self._outdated = dict(self._outdated)  # A dict keeps the room that it has once needed.
        self._batch, self.synced = None, True
        if not refused:
            return Confirmation([waiter for waiter in waiting if waiter not in self._waiting], [])
        self._refused |= refused
        self._refused_routes.update(match for match in refused if match[0] in (TO_HOST, TO_BLOCK))
        outcome = Confirmation([], [])
        for waiter, matches in waiting.items():
            failed = matches & refused
            if waiter in self._waiting:  # It has asked for other rules since, so it is answered with those.
                self._waiting[waiter] |= failed
                continue
            if failed:
                outcome.refused.append(waiter)
            # A missing rule only sends the packet to the core. An outdated one may send it anywhere.
            if failed and any(self.installed(match) is not None for match in failed):
                self._stuck[waiter] = failed
            else:
                outcome.done.append(waiter)
        return outcome
