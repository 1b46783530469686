"""The faults that `emulate --fault` can cause. Each happens in a window of slots of its own."""

from __future__ import annotations

import contextlib
import json
import resource
import socket
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Protocol

from anchor_core.network.inventory import CORE_NAME, PFCP_PORT, Inventory, Link
from anchor_core.network.inventory_file import inventory_document
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, pack
from anchor_lab.emulation import wiring
from anchor_lab.emulation.experiment import CONTROLLER_ADDRESS, MONITOR_ADDRESS, Experiment, load
from anchor_lab.emulation.incident import Incident
from anchor_lab.model.reloads import without
from mininet_topos.namespaces import LabError, call, ip

if TYPE_CHECKING:  # These import Mininet, and `emulate --help` lists the faults without it.
    from anchor_lab.emulation.anchors import Anchors
    from anchor_lab.emulation.controller import Controller
    from anchor_lab.emulation.driver import Driver
    from anchor_lab.emulation.network import Network
    from anchor_lab.emulation.prober import Prober
    from anchor_lab.emulation.witness import Witness

WINDOW_SLOTS = 3  # At least: the faults share a run's slots evenly.
PFCP_PERCENT = 10
OF_A_PAIR = ("step-down", "etcd-kill", "etcd-partition")


class Lab(Protocol):
    """The parts of a running lab that a fault may use."""

    experiment: Experiment
    network: Network
    anchors: Anchors
    controller: Controller
    driver: Driver
    prober: Prober
    witness: Witness
    incidents: list[Incident]
    notice_seconds: float


def controller_kill(lab: Lab, incident: Incident) -> None:
    """kill -9, while sessions are being copied, while old copies drain, or at any time."""
    leader = _await_moment(lab, incident)
    lab.witness.connected.clear()
    lab.controller.kill_and_restart()
    incident.note_time("restarted_after")
    _await_return(lab, incident, leader)
    lab.witness.connected.wait()


def controller_freeze(lab: Lab, incident: Incident) -> None:
    """SIGSTOP for half a slot, at the same moments."""
    leader = _await_moment(lab, incident)
    thaw = lab.controller.freeze(lab.experiment.slot_seconds / 2)
    _await_return(lab, incident, leader)
    thaw.join()


def step_down(lab: Lab, incident: Incident) -> None:
    leader = _await_moment(lab, incident)
    lab.controller.call("POST", "/v1/step-down")
    _await_return(lab, incident, leader)


def etcd_kill(lab: Lab, incident: Incident) -> None:
    assert lab.network.pair
    incident.begin()
    with lab.network.pair.without_etcds_leader():
        _await_return(lab, incident, lab.controller.host)
        _hold(lab, incident)


def etcd_partition(lab: Lab, incident: Incident) -> None:
    """The leader loses etcd, and keeps its switches and N4."""
    assert lab.network.pair
    incident.begin()
    before = lab.controller.host
    with lab.network.pair.parted_from_etcd(before):
        _hold(lab, incident)
        lab.controller.find_leader(other_first=True)
    incident.facts["taken_over"] = lab.controller.host != before
    lab.network.wait_for("the controllers' recovery", lab.controller.all_ready, 120)


def silent_cut(lab: Lab, incident: Incident) -> None:
    """A router drops a tunnel's packets."""
    (link,), router = links_to_fail("silent-cut", lab.experiment.inventory), lab.network.router
    assert router
    incident.begin(links=[f"{link.a}-{link.b}"])
    router.drop(link, True)
    _hold(lab, incident)
    router.drop(link, False)


def cut_links(lab: Lab, incident: Incident) -> None:
    links = links_to_fail(incident.fault, lab.experiment.inventory)
    ends = [end for link in links for end in lab.network.ends(link)]
    incident.begin(links=sorted(f"{link.a}-{link.b}" for link in links))
    ip([f"link set {end} down" for end in ends])
    _hold(lab, incident)
    ip([f"link set {end} up" for end in ends])


def switch_empty(lab: Lab, incident: Incident) -> None:
    bridge = _busiest_bridge(lab, incident)
    call("ovs-ofctl", "-O", "OpenFlow13", "del-flows", bridge)
    call("ovs-appctl", "bridge/reconnect", bridge)


def switch_refuses(lab: Lab, incident: Incident) -> None:
    """Its steering table is full, so it answers every new rule with an error."""
    bridge = _busiest_bridge(lab, incident)
    full = ("--id=@full", "create", "Flow_Table", "flow_limit=1", "overflow_policy=refuse")
    call("ovs-vsctl", "--", *full, "--", "set", "Bridge", bridge, "flow_tables:1=@full")
    _hold(lab, incident)
    call("ovs-vsctl", "clear", "Bridge", bridge, "flow_tables")


def kill_upf(lab: Lab, incident: Incident, restart: bool = False) -> None:
    """Kills the busiest edge anchor, and times how long the controller takes to notice."""
    deadline = time.time() + 30  # A plan may be exchanging every anchor just now.
    while not (anchors := [anchor for anchor in lab.controller.anchors() if anchor["state"] == "ready"]):
        if time.time() > deadline:
            raise LabError(f"--fault {incident.fault} needs a running edge anchor, and there is none")
        time.sleep(0.1)
    busiest = max(anchors, key=lambda anchor: anchor["ues"])
    site = busiest["site"]
    incident.begin(site=site, ues=busiest["ues"])
    lab.anchors.kill(site)
    if restart:
        lab.anchors.start(site)
    noticed = ("checking", "starting", "failed") if restart else ("failed",)  # A restarted UPF is only proven again.
    while time.time() < incident.start + 10:
        for event in list(lab.witness.anchor_events):
            if event["site"] == site and event["state"] in noticed and event["time"] > incident.start:
                incident.note_time("detected_after", event["time"])
                return
        time.sleep(0.1)


def core_failure(lab: Lab, incident: Incident) -> None:
    incident.begin()
    lab.anchors.kill(CORE_NAME)
    _hold(lab, incident)
    lab.anchors.start(CORE_NAME)


def disturb_n4(lab: Lab, incident: Incident, action: str) -> None:
    ports = ", ".join(map(str, {PFCP_PORT, *(upf.pfcp[1] for upf in lab.network.layout.upfs)}))
    rule = f"udp dport {{ {ports} }} numgen random mod 100 < {PFCP_PERCENT} counter {action}"
    hooks = ("prerouting", "output") if action == "drop" else ("output",)
    chains = "".join(f"chain on_{name} {{ type filter hook {name} priority 0; {rule}; }}; " for name in hooks)
    incident.begin()
    call("nft", "-f", "-", stdin=f"table ip fault {{ {chains}}}")
    time.sleep(lab.experiment.slot_seconds)
    _hold(lab, incident)
    counted = call("nft", "list", "table", "ip", "fault").split("packets ")[1:]
    incident.facts["datagrams"] = sum(int(text.split()[0]) for text in counted)
    call("nft", "delete", "table", "ip", "fault")


def spoil_a_slot(lab: Lab, incident: Incident, cause: str, more_slots: int = 0) -> None:
    """`saboteur.py` breaks the predictor or the planner, for one slot and `more_slots`."""
    before = lab.controller.status()["slot_failures"][cause]
    incident.begin()
    with lab.controller.sabotaged(incident.fault):
        time.sleep(more_slots * lab.experiment.slot_seconds)
        _hold(lab, incident)
    incident.facts["slots_failed"] = lab.controller.status()["slot_failures"][cause] - before


def clock_jump(lab: Lab, incident: Incident) -> None:
    """The controller's calendar time jumps a day ahead, and a slot later back."""
    incident.begin()
    before = lab.controller.events_from_the_future
    with lab.controller.sabotaged(incident.fault):
        _hold(lab, incident)
    incident.facts["events_from_the_future"] = lab.controller.events_from_the_future - before


def disk_full(lab: Lab, incident: Incident) -> None:
    incident.begin()
    lab.controller.limit_files(0)
    _hold(lab, incident)
    incident.facts["store_failed"] = "store" in lab.controller.status()["errors"]
    lab.controller.limit_files(resource.RLIM_INFINITY)
    lab.network.wait_for("the controller's recovery", lambda: lab.controller.status()["ready"], 120)
    incident.note_time("ready_after")


def reload(lab: Lab, incident: Incident) -> None:
    """A link, the busiest site and a switch that no vehicle visits leave the inventory, and come back."""
    controller, folder, whole = lab.controller, lab.network.folder, lab.experiment.inventory
    visited = {gnb for slot in load(folder / "traffic.pickle") for _, gnb in (*slot.arrived, *slot.handed_over)}
    switches = wiring.spare_switches(whole, visited)[:1]
    reduced = without(whole, switches=switches)
    links = wiring.spare_links(reduced)[:1]
    sites = [anchor["site"] for anchor in sorted(controller.anchors(), key=lambda anchor: -anchor["ues"])[:1]]
    incident.begin(switches=switches, links=[f"{link.a}-{link.b}" for link in links], sites=sites)
    for name, inventory in (("removed_after", without(reduced, sites=sites, links=links)), ("added_after", whole)):
        (folder / "inventory.json").write_text(json.dumps(inventory_document(inventory)))
        controller.call("POST", "/v1/reload")
        lab.network.wait_for("the reload", lambda: not controller.status()["reload_waits_for"], 120)
        lab.network.wait_for("the switches and any standby", controller.all_ready, 120)
        incident.note_time(name)
        time.sleep(lab.experiment.slot_seconds / 2)


FAULTS: dict[str, Callable[[Lab, Incident], None]] = {
    "controller-kill": controller_kill,
    "controller-freeze": controller_freeze,
    "step-down": step_down,
    "etcd-kill": etcd_kill,
    "etcd-partition": etcd_partition,
    "link-down": cut_links,
    "silent-cut": silent_cut,
    "partition": cut_links,
    "switch-empty": switch_empty,
    "switch-refuses": switch_refuses,
    "upf-death": kill_upf,
    "upf-restart": partial(kill_upf, restart=True),
    "core-failure": core_failure,
    "pfcp-loss": partial(disturb_n4, action="drop"),
    "pfcp-repeat": partial(disturb_n4, action="dup to ip daddr"),
    "predictor-failure": partial(spoil_a_slot, cause="predictor"),
    "planner-failure": partial(spoil_a_slot, cause="planner"),
    "slot-overrun": partial(spoil_a_slot, cause="overrun", more_slots=1),
    "clock-jump": clock_jump,
    "disk-full": disk_full,
    "reload": reload,
}


def links_to_fail(fault: str, inventory: Inventory) -> set[Link]:
    if fault in ("link-down", "silent-cut"):
        return {wiring.busiest_spare_link(inventory)}
    return wiring.cut(inventory) if fault == "partition" else set()


def _await_moment(lab: Lab, incident: Incident) -> str:
    """Returns who leads."""
    moment = ("copying", "draining", "any")[sum(earlier.fault == incident.fault for earlier in lab.incidents) % 3]
    if moment == "any":
        time.sleep(incident.random.uniform(0, lab.experiment.slot_seconds))
    else:
        stage = lab.witness.stages["planned" if moment == "copying" else "steered"]
        stage.clear()
        if not stage.wait(1.5 * lab.experiment.slot_seconds):
            moment = "any"
        time.sleep(lab.notice_seconds + incident.random.uniform(0, 0.03) if moment == "copying" else 0)
    incident.begin(moment=moment)
    return lab.controller.host


def _await_return(lab: Lab, incident: Incident, before: str) -> None:
    _wait_for_answer(lab, Message(Msg.HEARTBEAT, 1, None, pack([(Ie.RECOVERY_TIME_STAMP, bytes(4))])))
    incident.note_time("heartbeat_answered_after")
    _wait_for_answer(lab, Message(Msg.MODIFICATION, 2, 0, b""))  # Even a refusal needs the whole state.
    incident.note_time("pfcp_answered_after")
    lab.controller.find_leader(other_first=True)
    lab.network.wait_for("the controller's return", lambda: lab.controller.status()["ready"], 120)
    incident.note_time("ready_after")
    if lab.network.pair:
        incident.facts["taken_over"] = lab.controller.host != before
        lab.network.wait_for("the standby's return", lab.controller.all_ready, 120)


def _hold(lab: Lab, incident: Incident) -> None:
    time.sleep(lab.experiment.slot_seconds)
    incident.repaired = time.time()


def _busiest_bridge(lab: Lab, incident: Incident) -> str:
    with lab.prober.lock:
        load = Counter(lab.experiment.inventory.gnbs[ue.gnb].plug.switch for ue in lab.driver.named.values())
    switch = max(lab.experiment.inventory.switches, key=load.__getitem__)
    incident.begin(switch=switch)
    return lab.network.layout.switches[switch]


def _wait_for_answer(lab: Lab, request: Message) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind((MONITOR_ADDRESS, 0))
        sock.settimeout(0.01)

        def answered() -> bool:
            sock.sendto(request.encode(), (CONTROLLER_ADDRESS, PFCP_PORT))
            with contextlib.suppress(socket.timeout):
                return sock.recv(2048)[1] == request.type + 1
            return False

        lab.network.wait_for("the controller to answer PFCP", answered, 60)
