"""Turns what `anchorctl discover` has found into an inventory, for an operator to review."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from anchor_core.errors import InputError
from anchor_core.network.cable_probes import Answer, End
from anchor_core.network.changes import cable
from anchor_core.network.inventory import CORE_NAME, PFCP_PORT, Host, Inventory, Link, Plug, Upf

_SAME_MS, _SAME_SHARE = 0.5, 0.1  # A measured latency that is this close to the listed one confirms it.


class Findings(NamedTuple):
    switches: Mapping[int, str]  # What each calls itself, by datapath id.
    links: Mapping[tuple[End, End], float]
    answers: Mapping[End, Collection[Answer]]
    silent: Collection[End]  # Ports that are up, with nothing found behind them.
    odd: Collection[End]  # Ports that lead to switches, but not both ways to one other.


@dataclass(frozen=True)
class Hints:
    """What no cable can tell. The mappings go from an address to a name, which may be empty."""

    n3_address: str = ""
    ue_pools: tuple[str, ...] = ()
    core: str = ""  # Its N4 address, as are those of `upfs`.
    upfs: Mapping[str, str] = field(default_factory=dict)
    gateways: Mapping[str, str] = field(default_factory=dict)
    hosts: Mapping[str, str] = field(default_factory=dict)
    gnbs: Mapping[str, str] = field(default_factory=dict)


class Proposal:
    """`old` keeps its names and settings. What it lists stays, unless something else has been found in its place."""

    def __init__(self, found: Findings, hints: Hints, old: Inventory | None) -> None:
        self.doubts: list[str] = []
        self._found, self._hints, self._old = found, hints, old
        self._names = {dpid: name for name, dpid in old.switches.items()} if old else {}
        self.doubts += [f"switch {name} did not call" for at, name in self._names.items() if at not in found.switches]
        for dpid, name in sorted(found.switches.items(), key=lambda item: item[::-1]):
            if dpid not in self._names:
                self._names[dpid] = _unused(name, self._names.values())
        self._dpids = {name: dpid for dpid, name in self._names.items()}
        self._unclaimed = {end: sorted(answers) for end, answers in sorted(found.answers.items())}
        self._taken = {*found.answers, *(end for link in found.links for end in link)}
        self._listed_macs = {plug.mac for plug in old.plugs()} if old else set()
        self._places = dict(self._dpids)  # The switch of each station, so that no name stands for two places.
        self.inventory = self._inventory()
        self.doubts += [f"{self._port(end)} leads to switches, but not to exactly one other" for end in found.odd]
        listed = {self._end(plug) for plug in self.inventory.plugs()}
        self.doubts += [f"{self._port(end)} is up, but nothing answered" for end in found.silent if end not in listed]

    def _inventory(self) -> Inventory:
        old, hints = self._old, self._hints
        for name, plug in (
            [(one.name, one.plug) for one in old.gnbs] + [(one.site, one.n3) for one in old.upfs] if old else ()
        ):
            self._places[name] = self._dpids[plug.switch]
        core = self._listed_upf(old.core) if old else self._new_upf(hints.core, CORE_NAME, ())
        if core is None:
            raise InputError(f"the core's UPF was not found: {'; '.join(self.doubts)}")
        upfs = [upf for upf in map(self._listed_upf, old.upfs if old else ()) if upf]
        gateways, hosts, gnbs = (
            [host for host in map(self._listed_host, some) if host]
            for some in ((old.gateways, old.hosts, old.gnbs) if old else ((), (), ()))
        )
        for address, name in hints.upfs.items():
            if all(upf.pfcp[0] != address for upf in (core, *upfs)):
                upfs += filter(None, [self._new_upf(address, name, [CORE_NAME, *(upf.site for upf in upfs)])])
        known = {host.address for host in (*gateways, *hosts, *gnbs)}
        for some, named, default in (
            (gateways, hints.gateways, "gateway"),
            (hosts, hints.hosts, "host"),
            (gnbs, hints.gnbs, ""),
        ):
            for address, name in named.items():
                if address not in known and (claimed := self._claim(address, address)):
                    taken = [host.name for host in some]
                    name = name or (_unused(default, taken) if default else self._station(claimed[0], taken))
                    some.append(Host(name, claimed[0], address))
        n3_address = old.n3_address if old else hints.n3_address
        for end, (answer, *others) in self._unclaimed.items():
            if others or answer.address in (n3_address, *(host.address for host in (*gateways, *hosts, *gnbs))):
                held = " and ".join(one.address for one in (answer, *others))
                self.doubts.append(f"{self._port(end)} answers for {held}, and is left out: say what it is")
            else:
                plug = self._plug(end, answer)
                gnbs.append(Host(self._station(plug, [gnb.name for gnb in gnbs]), plug, answer.address))
        base = old or Inventory(n3_address, {}, (), (), (), core, refuses_outside_pools=True)
        return replace(
            base,
            switches=self._dpids,
            links=tuple(self._links()),
            gnbs=tuple(gnbs),
            upfs=tuple(upfs),
            core=core,
            gateway=next(iter(gateways), None),
            other_gateways=tuple(gateways[1:]),
            hosts=tuple(hosts),
            ue_pools=tuple(dict.fromkeys((*base.ue_pools, *hints.ue_pools))),
        )

    def _links(self) -> Iterator[Link]:
        found = [
            Link(self._names[a.dpid], a.port, self._names[b.dpid], b.port, ms)
            for (a, b), ms in self._found.links.items()
        ]
        new = {cable(link): link for link in found}
        for link in self._old.links if self._old else ():
            ends = [End(self._dpids[name], port) for name, port in cable(link)]
            if seen := new.pop(cable(link), None):
                is_same = abs(seen.latency - link.latency) <= max(_SAME_MS, _SAME_SHARE * link.latency)
                yield link if is_same else replace(link, latency=seen.latency)
            elif self._taken.isdisjoint(ends) and any(end.dpid not in self._found.switches for end in ends):
                yield link
        yield from new.values()

    def _listed_host(self, host: Host) -> Host | None:
        claimed = self._claim(host.name, host.address, host.plug)
        return claimed and Host(host.name, *claimed)

    def _listed_upf(self, upf: Upf) -> Upf | None:
        n6 = self._claim(f"N6 of the UPF at {upf.site}", "", upf.n6) if upf.n6 != upf.n3 else None
        n3 = self._claim(f"the UPF at {upf.site}", upf.pfcp[0], upf.n3)
        return n3 and replace(upf, n3=n3[0], n6=(n6 or n3)[0])

    def _new_upf(self, address: str, name: str, taken: Collection[str]) -> Upf | None:
        claimed = self._claim(f"the UPF {address}", address)
        return claimed and Upf(name or self._station(claimed[0], taken), claimed[0], claimed[0], (address, PFCP_PORT))

    def _claim(self, what: str, address: str, listed: Plug | None = None) -> tuple[Plug, str] | None:
        """Where a host is, and its address: by its MAC if it is listed, and else by that address."""
        answers = [(end, answer) for end, some in self._unclaimed.items() for answer in some]
        same_mac = [(end, one) for end, one in answers if listed and one.mac == listed.mac]
        same_address = [
            (end, one) for end, one in answers if one.address == address and one.mac not in self._listed_macs
        ]
        if matches := sorted(same_mac, key=lambda match: match[1].address != address)[:1] or same_address:
            end, answer = matches[0]
            if len(matches) > 1:
                self.doubts.append(
                    f"{what} answers at {' and '.join(self._port(at) for at, _ in matches)}: the first is taken"
                )
            del self._unclaimed[end]
            return self._plug(end, answer), answer.address
        stays = listed is not None and self._end(listed) not in self._taken
        self.doubts.append(
            f"{what} did not answer" + (", and is kept as listed" if stays else ": is its interface up?")
        )
        return (listed, address) if listed and stays else None

    def _station(self, plug: Plug, taken: Collection[str]) -> str:
        """A cell or a site is named after its switch."""
        dpid = self._dpids[plug.switch]
        name = _unused(plug.switch, [*taken, *(name for name, at in self._places.items() if at != dpid)])
        self._places[name] = dpid
        return name

    def _plug(self, end: End, answer: Answer) -> Plug:
        return Plug(self._names[end.dpid], end.port, answer.mac)

    def _end(self, plug: Plug) -> End:
        return End(self._dpids[plug.switch], plug.port)

    def _port(self, end: End) -> str:
        return f"port {end.port} of switch {self._names[end.dpid]}"


def _unused(name: str, taken: Collection[str]) -> str:
    names = (name if number == 1 else f"{name}-{number}" for number in range(1, len(taken) + 2))
    return next(one for one in names if one not in taken)
