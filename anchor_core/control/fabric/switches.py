"""All switches together: their flow tables, the links between them, and the audits."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.fabric.link_states import LinkStates
from anchor_core.control.options import ControlOptions
from anchor_core.network.flow_table import Confirmation, FlowTable
from anchor_core.network.inventory import Link
from anchor_core.network.pipeline import DOWNLINK, DOWNLINK6, Action, Match
from anchor_core.network.routes import Route, Routes
from anchor_core.network.wiring import Rule, Wiring

LOG = logging.getLogger(__name__)
_ROUTES = 0  # The waiter of route changes. Sessions are numbered from 1.
_RETRY_SECONDS = 2.0
_CATCH_UP_SECONDS = 3.0  # Audits that a plan has held back are made up for, but only this far back.
_RECONNECT_SECONDS = 9.0  # Open vSwitch tries at least every 8 s.
_SECONDS_PER_BATCH = 0.0004  # A batch costs far more than a rule in it, so under load rules wait to share one.
# Open vSwitch reads this many messages from a connection in a pass over all its bridges, which can take 0.1 s. So the
# gateway's rules start early, in batches that fill whole passes with their barrier.
_PER_PASS = 50
# One Open vSwitch may serve many bridges, and a reaction would wait for its whole pass over a plan's batches.
_MOST_UNDER_WAY, _UNDER_WAY_SECONDS = 32, 0.5
_MOST_RULES_SYNCING = 200_000  # Comparing a switch's rules with ours takes several times the memory of keeping them.


class Switches:
    def __init__(
        self, clock: Clock, outbox: Outbox, wiring: Wiring, options: ControlOptions, meta: Mapping[str, Any]
    ) -> None:
        self._clock, self._outbox, self._wiring = clock, outbox, wiring
        self._counters: dict[int, Mapping[Match, int]] = {}  # Each switch's last counts.
        self.tables = [FlowTable() for _ in wiring.names]
        self._present = set(wiring.index.values())
        self.unsynced = set(self._present)
        self._refusers: set[int] = set()  # Switches that have refused a rule, which may be a route.
        self.expected_until = clock.now + _RECONNECT_SECONDS  # Till then, a missing switch may be on its way back.
        self.repairs = self.refusals = 0
        self._links = LinkStates(clock, outbox, wiring, meta)
        self._follow_links()
        self._routed_without = self.down
        self.routes = Routes(wiring, self.down)
        self._choose_awaited_gateways()
        self._touched: set[int] = set()
        self._hastened: set[int] = set()  # Switches whose rules go at once: they were busy when those were due.
        self._ungathered: set[int] = set()  # Switches whose rules do not wait for the rest of a plan's.
        self._under_way: dict[int, float] = {}  # When each switch was sent its batch, oldest first.
        self._syncing: dict[int, int] = {}  # Switches between their first read and its batch, with their rule counts.
        self._yet_to_sync: set[int] = set()
        self._fixed_rules = list(wiring.fixed_rules())
        self._watch_rules: list[Rule] = []
        self._rewiring: set[int] = set()  # Switches that have yet to confirm a reload's rules.
        self._retry_at = self._waiting_since = math.inf
        self._send_at = self._paced_until = self._calm_at = -math.inf
        self._audit_step = options.audit_seconds / len(self.tables) or math.inf
        self._audit_at, self._audited = clock.now + options.audit_seconds + self._audit_step, 0
        self.put(self._fixed_rules)
        self.put(self.routes.all_rules())
        self.put(self.routes.resume(meta.get("routes")), _ROUTES)
        self._routes_due = self._routes_unstored = "routes" in meta

    def put(self, rules: Iterable[tuple[int, Match, Action | None]], waiter: int | None = None) -> set[int]:
        """Want these rules, or with no action their absence. `waiter` hears from each switch of the set returned."""
        switches = set()
        for switch, match, action in rules:
            if switch in self._present:
                self.tables[switch].put(match, action, waiter)
                switches.add(switch)
        self._touched |= switches
        return switches

    def replace(self, old: Iterable[Route], new: Sequence[Route], waiter: int | None = None) -> set[int]:
        """Like `put`, of the `new` rules that are not wanted yet, and the absence of the other `old` ones."""
        kept = {rule[:2] for rule in new}
        gone = [(switch, match, None) for switch, match, _ in old if (switch, match) not in kept]
        return self.put([*gone, *(rule for rule in new if self.tables[rule[0]].wanted.get(rule[1]) != rule[2])], waiter)

    def rewire(self) -> list[tuple[int, Confirmation]]:
        """Follow the wiring. Returns, for each switch that has gone, the waiters that need wait for it no longer."""
        wiring, was_present, self._present = self._wiring, self._present, set(self._wiring.index.values())
        self.tables += [FlowTable() for _ in wiring.names[len(self.tables) :]]
        self.unsynced |= self._present - was_present
        released = [(switch, self._retire(switch)) for switch in was_present - self._present]
        self._links.rewire()
        self._follow_links()
        before, after = self.routes.rewire(self.down)
        old, self._fixed_rules = self._fixed_rules, list(wiring.fixed_rules())
        self._rewiring |= self.replace([*old, *before], [*self._fixed_rules, *after], _ROUTES)
        self._routed_without, self._routes_due = self.down, True
        self._choose_awaited_gateways()
        if self._watch_rules:
            self._watch(list(wiring.watch_rules()))
        return released

    def _retire(self, switch: int) -> Confirmation:
        """It is left alone, with the rules that it has."""
        self._outbox.drop_effects_for(switch)
        self._end_sync(switch)
        for switches in (self.unsynced, self._refusers, self._rewiring, self._touched, self._yet_to_sync):
            switches.discard(switch)
        table, self.tables[switch] = self.tables[switch], FlowTable()
        return Confirmation(table.waiters(), [])

    def is_rewiring(self) -> bool:
        """Whether a connected switch has yet to confirm what a reload has changed."""
        return any(map(self.is_connected, self._rewiring))

    def are_routes_settled(self) -> bool:
        """Whether every switch that can has confirmed its shortest paths."""
        if self.is_rewiring() or self._routes_due or self.down != self._routed_without:
            return False
        return not self.routes.awaits([*filter(self.is_connected, self._present)])

    @property
    def has_new_links(self) -> bool:
        return bool(self._links.new)

    def unremoved(self, switch: int, waiter: int) -> list[Match]:
        """The rules that `waiter` waits for, and that the switch may have."""
        table = self.tables[switch]
        return [*filter(table.may_hold, table.awaited_by(waiter))]

    def may_steer(self, teid: int) -> bool:
        """Whether a switch that is out of reach is known to have kept a rule for this TEID."""
        match, tables = self._wiring.uplink_match(teid), map(self.tables.__getitem__, self.unsynced)
        return any(table.installed(match) is not None for table in tables)

    def watch(self, switch: int, waiter: int, match: Match) -> None:
        """`waiter` hears from the switch once this rule is as it is wanted."""
        self.tables[switch].watch(waiter, (match,))
        self._touched.add(switch)

    def hasten(self, switches: Iterable[int]) -> None:
        """Someone waits for these switches, so their rules go at the next flush, and wait for no others."""
        self._hastened.update(switches)

    def skip_gathering(self, switches: Iterable[int]) -> None:
        """Their rules wait for no plan's, but under load they still share batches."""
        self._ungathered.update(switches)

    def unwatch(self, switch: int, waiter: int) -> None:
        self.tables[switch].unwatch(waiter)

    def expects_switches(self) -> bool:
        return self._clock.now < self.expected_until

    def holds(self, rules: Iterable[tuple[int, Match, Action]]) -> bool:
        """Whether each rule's switch is in sync, and has confirmed it."""
        tables = self.tables
        return all(tables[at].synced and tables[at].holds(match, action) for at, match, action in rules)

    def is_connected(self, switch: int) -> bool:
        return self.tables[switch].connected

    def read_counters(self) -> None:
        for switch, table in enumerate(self.tables):
            if table.synced:
                self._outbox.read_counters(switch)

    def mirror_unmatched_uplink(self, on: bool) -> None:
        if on != bool(self._watch_rules):
            self._watch(list(self._wiring.watch_rules()) if on else [])

    def _watch(self, rules: list[Rule]) -> None:
        self.replace(self._watch_rules, rules)
        self._watch_rules = rules

    def counted(self, switch: int, counters: Mapping[Match, int]) -> dict[Match, int]:
        """Take a switch's byte counters, and return how far each has risen since its last counts."""
        last, self._counters[switch] = self._counters.get(switch, counters), counters
        return {
            match: octets - before if octets > before else octets  # A rule that is written again counts from zero.
            for match, octets in counters.items()
            if octets != (before := last.get(match, 0))
        }

    def connected(self, switch: int) -> None:
        self._outbox.drop_effects_for(switch)
        self.tables[switch].connect()
        self._end_sync(switch)
        self.unsynced.add(switch)
        self._touched.add(switch)
        self._outbox.event("switch", switch=self._wiring.names[switch], state="up")

    def disconnected(self, switch: int) -> None:
        self._outbox.drop_effects_for(switch)
        self.tables[switch].disconnect()
        self._end_sync(switch)
        self.unsynced.add(switch)
        LOG.warning("switch %s has disconnected; it forwards on the rules that it has", self._wiring.names[switch])
        self._outbox.event("switch", switch=self._wiring.names[switch], state="down")

    def read(self, switch: int, rules: Iterable[tuple[Match, Action]], last: bool) -> None:
        if wrong := self.tables[switch].read(rules, last):
            self.repairs += wrong
            LOG.warning("switch %s: repairing %d rules that someone else changed", self._wiring.names[switch], wrong)
        self._touched.add(switch)

    def confirmed(self, switch: int, refused_at: list[int]) -> Confirmation:
        outcome = self.tables[switch].confirm(refused_at)
        self.unsynced.discard(switch)
        self._end_sync(switch)
        self._under_way.pop(switch, None)
        self._touched.add(switch)
        if refused_at:
            self.refusals += len(refused_at)
            self._refusers.add(switch)
            self._retry_at = min(self._retry_at, self._clock.now + _RETRY_SECONDS)
        if _ROUTES in outcome.done:
            self._rewiring.discard(switch)
            self.routes.confirmed(switch)
            self._routes_due, self._routes_unstored = self.routes.changing, True
        return outcome

    def ports_changed(self, switch: int, ports: Mapping[int, bool], complete: bool) -> None:
        self._links.ports_changed(switch, ports, complete)
        self._follow_links()

    def _follow_links(self) -> None:
        self.down, self.flapping, self.steady_parts = self._links.unused, self._links.flapping, self._links.steady_parts

    @property
    def quiet(self) -> bool:
        return not (self._touched or self._yet_to_sync or self.routes.changing) and not any(
            table.busy for table in self.tables
        )

    def links_down(self) -> list[Link]:
        return [self._wiring.inventory.links[position] for position in sorted(self._links.failed)]

    def links_flapping(self) -> list[Link]:
        return [self._wiring.inventory.links[position] for position in sorted(self.flapping)]

    def reroute(self) -> bool:
        """Follow the links that have changed. Returns whether that joined or split parts of the network."""
        links, wiring = self._links, self._wiring
        links.tick()
        links.admit([new for new in links.new if self.holds(wiring.link_rules(wiring.inventory.links[new]))])
        self._follow_links()
        if self.down == self._routed_without:
            return False
        parts = self.routes.parts
        self.routes.reroute(self.down)
        self._routed_without, self._routes_due = self.down, True
        self._choose_awaited_gateways()
        return parts != self.routes.parts

    def _choose_awaited_gateways(self) -> None:
        """Moves do not wait for a gateway whose switch is cut off, unless every gateway's is."""
        parts, switches = self.routes.parts, {gateway.switch for gateway in self._wiring.gateways}
        self.awaited_gateways = {at for at in switches if parts[at] == parts[self._wiring.core_switch]} or switches
        self._excused_gateways = switches - self.awaited_gateways

    def excuse_gateways(self) -> Iterator[tuple[int, Confirmation]]:
        """Their rules stay wanted, but count as confirmed."""
        for switch in self._excused_gateways:
            yield switch, Confirmation(self.tables[switch].excuse((DOWNLINK, DOWNLINK6)), [])

    def unreliable(self) -> set[int]:
        """The switches that may not forward as we think: those out of sync, and those that refuse a route."""
        if not self._refusers:
            return self.unsynced
        self._refusers = {switch for switch in self._refusers if self.tables[switch].lacks_a_route}
        return self.unsynced | self._refusers

    def path_is_synced(self, start: int, end: int) -> bool:
        unreliable = self.unreliable()
        return not unreliable or unreliable.isdisjoint(self.routes.path(start, end) + self.routes.path(end, start))

    def flush(self, calm_at: float, gather_seconds: float, leave_room: bool) -> None:
        """Send the batches and the audits that are due. The arguments are a `RulePace`."""
        now, batches, self._calm_at = self._clock.now, 0, calm_at
        if self._routes_due:
            self._routes_due, self._routes_unstored, self._paced_until, gather_seconds = False, True, now, 0.0
            self.put(self.routes.next_rules(), _ROUTES)
        if self._routes_unstored:
            self._routes_unstored = False
            self._outbox.store("meta", "routes", self.routes.progress())
        if now >= max(self._audit_at, calm_at):
            self._audit_at = max(self._audit_at, now - _CATCH_UP_SECONDS) + self._audit_step
            self._audited = (self._audited + 1) % len(self.tables)
            self.tables[self._audited].audit()
            self._touched.add(self._audited)
        if now >= self._retry_at:
            self._retry_at = math.inf
            for switch, table in enumerate(self.tables):
                if table.refusing:
                    table.retry()
                    self._touched.add(switch)
        if not self._touched:
            return
        self._waiting_since = min(self._waiting_since, now)
        self._send_at = max(self._paced_until, self._waiting_since + gather_seconds)
        due = self._touched if now >= self._send_at else self._touched & self._hastened
        if leave_room and now >= self._send_at and not (self.unsynced or self.routes.changing):
            due = self._as_many_as_have_room(due)
        if self._ungathered and now >= self._paced_until:
            due, self._ungathered = due | (self._touched & self._ungathered), set()
        self._touched = self._touched - due
        for switch in due:
            table = self.tables[switch]
            (self._hastened.add if table.busy and table.unsent else self._hastened.discard)(switch)
            batches += self._send(switch)
        for switch in self._touched:
            if passes := (self.tables[switch].unsent + 1) // _PER_PASS:
                batches += self._send(switch, most=passes * _PER_PASS - 1)
        if not self._touched:
            self._waiting_since = math.inf
        self._paced_until = max(self._paced_until, now + _SECONDS_PER_BATCH * batches)

    def _as_many_as_have_room(self, due: set[int]) -> set[int]:
        """The fullest go first: those are the ones that every move waits for."""
        now, tables = self._clock.now, self.tables
        self._under_way = {switch: at for switch, at in self._under_way.items() if now < at + _UNDER_WAY_SECONDS}
        waiting = [switch for switch in due - self._hastened if tables[switch].unsent and not tables[switch].busy]
        held = sorted(waiting, key=lambda at: -tables[at].unsent)[max(_MOST_UNDER_WAY - len(self._under_way), 0) :]
        if held:
            self._send_at = next(iter(self._under_way.values()), now) + _UNDER_WAY_SECONDS
        return due.difference(held)

    def _send(self, switch: int, most: int | None = None) -> bool:
        """Returns whether it sent a batch."""
        table = self.tables[switch]
        if table.awaits_a_read and not table.synced and switch not in self._syncing:
            if sum(self._syncing.values()) >= _MOST_RULES_SYNCING:
                self._yet_to_sync.add(switch)
                return False
            self._syncing[switch] = len(table.wanted)
        if table.start_read():
            self._outbox.read_flows(switch)
        elif (changes := table.next_batch(most)) is not None:
            self._outbox.send_batch(switch, changes)
            self._under_way[switch] = self._clock.now
            return True
        return False

    def _end_sync(self, switch: int) -> None:
        if self._syncing.pop(switch, None) is not None and sum(self._syncing.values()) < _MOST_RULES_SYNCING / 2:
            self._touched |= self._yet_to_sync
            self._yet_to_sync.clear()

    def next_due(self) -> float:
        send_at = math.inf if not self._touched else self._paced_until if self._ungathered else self._send_at
        return min(max(self._audit_at, self._calm_at), self._retry_at, send_at, self._links.next_due())
