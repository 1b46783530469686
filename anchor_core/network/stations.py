"""The topology that an inventory implies, for a network that has no topology file."""

from __future__ import annotations

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory
from anchor_core.topology import Topology


def topology_of(inventory: Inventory) -> Topology:
    """Each switch is a station. A cell or a site with another name is one too, at no distance from its switch."""
    if not inventory.upfs:
        raise InputError("there is no edge site: list them under `upfs`")
    switch_of = {name: name for name in inventory.switches}
    plugged = [(gnb.name, gnb.plug) for gnb in inventory.gnbs] + [(upf.site, upf.n3) for upf in inventory.upfs]
    for name, plug in plugged:
        if switch_of.setdefault(name, plug.switch) != plug.switch:
            raise InputError(
                f"{name!r} names one thing at the switch {switch_of[name]} and another at {plug.switch}. "
                "Without a topology a name stands for one place: rename one of them"
            )
    index = {name: i for i, name in enumerate(switch_of)}
    links = [(index[link.a], index[link.b], link.latency) for link in inventory.links]
    links += [(index[name], index[switch], 0.0) for name, switch in switch_of.items() if name != switch]
    return Topology(
        list(index),
        links,
        core=inventory.core.n3.switch,
        sites=[upf.site for upf in inventory.upfs],
        cells=[gnb.name for gnb in inventory.gnbs],
        reading={"format": "an inventory, whose links give the latencies"},
    )
