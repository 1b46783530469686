"""The fault `reload`: a link, a site and a switch with its gNB leave the inventory, and come back."""

from __future__ import annotations

import json
import time
from typing import TYPE_CHECKING

import networkx as nx

from anchor_core.network.inventory import Inventory
from anchor_core.network.inventory_file import inventory_document
from anchor_lab.emulation.experiment import Experiment, load
from anchor_lab.emulation.incident import Incident
from anchor_lab.model.reloads import without

if TYPE_CHECKING:
    from anchor_lab.emulation.controller import Controller
    from anchor_lab.emulation.network import Network


def take_out_and_put_back(experiment: Experiment, network: Network, controller: Controller, incident: Incident) -> None:
    """A switch goes only if no vehicle ever comes to it, and a link only if there is a way round."""
    whole = experiment.inventory
    spare = _spare_switches(experiment, network)[:1]
    reduced = without(whole, switches=spare)
    bridges = set(map(frozenset, nx.bridges(_graph(reduced))))
    links = [link for link in reduced.links if frozenset((link.a, link.b)) not in bridges][:1]
    anchors = sorted(controller.call("GET", "/v1/anchors")["anchors"], key=lambda anchor: -anchor["ues"])
    sites = [anchor["site"] for anchor in anchors[:1]]
    incident.begin(switches=spare, links=[f"{link.a}-{link.b}" for link in links], sites=sites)
    for name, inventory in (("removed_after", without(reduced, sites=sites, links=links)), ("added_after", whole)):
        (network.folder / "inventory.json").write_text(json.dumps(inventory_document(inventory)))
        controller.call("POST", "/v1/reload")
        network.wait_for("the reload", lambda: not controller.status()["reload_waits_for"], 120)
        network.wait_for("the switches and any standby", controller.all_ready, 120)
        incident.note_time(name)
        time.sleep(experiment.slot_seconds / 2)


def _spare_switches(experiment: Experiment, network: Network) -> list[str]:
    inventory, slots = experiment.inventory, load(network.folder / "traffic.pickle")
    visited = {inventory.gnbs[gnb] for slot in slots for _, gnb in (*slot.arrived, *slot.handed_over)}
    needed = {host.plug.switch for host in (*visited, *inventory.gateways, *inventory.hosts)}
    needed.update(nx.articulation_points(_graph(inventory)), (inventory.core.n3.switch, inventory.core.n6.switch))
    return [name for name in inventory.switches if name not in needed]


def _graph(inventory: Inventory) -> nx.Graph:
    return nx.Graph((link.a, link.b) for link in inventory.links)
