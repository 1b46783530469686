"""One run of the lab, from an empty namespace to the report."""

from __future__ import annotations

import gc
import math
import random
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from anchor_core.network.inventory import CORE_NAME, GTPU_PORT, PFCP_PORT
from anchor_lab.emulation import audit, faults, verdict, wiring
from anchor_lab.emulation.anchors import Anchors
from anchor_lab.emulation.application import Application
from anchor_lab.emulation.controller import Controller
from anchor_lab.emulation.driver import Driver
from anchor_lab.emulation.experiment import CONTROLLER_ADDRESS, SMF_ADDRESS, Experiment, Traffic, load
from anchor_lab.emulation.incident import Incident
from anchor_lab.emulation.ledger import Ledger
from anchor_lab.emulation.network import Network
from anchor_lab.emulation.prober import EDGE, Prober
from anchor_lab.emulation.processes import last_words, spawn
from anchor_lab.emulation.relay import relay
from anchor_lab.emulation.rest_sessions import RestSessions
from anchor_lab.emulation.witness import Witness
from anchor_lab.hosts.gnbs import Gnbs
from anchor_lab.hosts.smf import Smf
from anchor_lab.smf.habits import SMF_HABITS
from mininet_topos.layout import Layout
from mininet_topos.namespaces import LabError, call, has_ipv6


def run(experiment: Experiment, folder: Path, listener: socket.socket) -> dict[str, Any]:
    lab = Lab(experiment, folder, listener.getsockname()[1])
    _in_background(relay, listener, lambda: lab.controller.host)
    traffic = load(folder / "traffic.pickle")
    lab.fill(next(traffic))
    if experiment.cli:
        lab.play_behind_prompt(traffic)
    else:
        lab.play(traffic)
    return lab.report()


class Lab:
    def __init__(self, experiment: Experiment, folder: Path, port: int) -> None:
        self.experiment = experiment
        self.notice_seconds = float(experiment.settings.get("notice_seconds", 0))
        self.incidents: list[Incident] = []
        self._began = self._filled = time.time()
        self._slots_played, self._stopping, self._quiet, self._planning = 0, False, False, False
        self._ledger = Ledger()
        self._planned_slots: list[dict[str, Any]] = []  # Not those that pass while planning is paused.
        inventory = experiment.inventory
        layout = Layout(inventory, has_ipv6())
        self._say(f"building {len(inventory.switches)} switches, {len(layout.gnbs)} gNBs and {len(layout.upfs)} UPFs")
        wired = wiring.breaks_in_long_paths(inventory).union(
            *(faults.links_to_fail(fault, inventory) for fault in set(experiment.faults))
        )
        self.network = network = Network(layout, folder, wired, experiment.link_delay, experiment.standby)
        self._capture = self._start_capture() if experiment.capture else None
        self.anchors = Anchors(network, experiment.most_ues, experiment.upf, experiment.open5gs)
        self.anchors.start(CORE_NAME)
        self.controller = controller = Controller(experiment, network, self.anchors, port)
        network.start_switches()
        network.wait_for("the switches and the core anchor", self._is_ready, 60 + len(inventory.switches))
        controller.find_leader()
        self._say(f"the controller answers at http://127.0.0.1:{port}/")
        self._gnbs = Gnbs(inventory, [network.pid(name) for name in layout.gnbs], experiment.forwarding_seconds)
        self.prober = Prober(experiment, layout, self._gnbs, network.pid("gateway") if inventory.gateway else None)
        self._smf = None
        if experiment.sessions == "pfcp":
            self._smf = Smf(SMF_HABITS[experiment.smf], SMF_ADDRESS, (CONTROLLER_ADDRESS, PFCP_PORT), inventory)
        sessions = self._smf or RestSessions(controller, [gnb.name for gnb in inventory.gnbs])
        self.driver = Driver(layout.pools, self._gnbs, self.prober, self._ledger, controller, sessions)
        self.witness = Witness(
            controller, self.prober, self._ledger, self.driver.named, self.driver.reactions, self._note_slot
        )
        _in_background(self.witness.run)
        network.wait_for("the controller's events", self.witness.connected.is_set, 60)
        _in_background(self.prober.run)
        self._application = None
        if experiment.application:
            self._application = Application(Path(experiment.application), network, port, self._gnbs, self.prober)
            _in_background(self._application.follow, self.driver.named)
            _in_background(self._application.carry_uplink)

    def fill(self, traffic: Traffic) -> None:
        """Set up the first slot's sessions with planning paused, and then let the controller place them all."""
        self._say(f"setting up {len(traffic.arrived)} sessions over {self.experiment.sessions.upper()}")
        self.controller.call("PUT", "/v1/pause")
        self.driver.play(traffic, 0.0, 0.0)
        self.driver.wait()
        gc.freeze()
        self.controller.call("DELETE", "/v1/pause")
        self._planning = True
        self._plan_once_more()
        self.network.wait_for("the first placement", lambda: self.controller.status()["settled"], 300)
        self._filled = time.time()

    def play(self, traffic: Iterator[Traffic]) -> None:
        seconds = self.experiment.slot_seconds
        start = time.monotonic() + self.controller.status()["next_slot_in"]
        troubles = _in_background(self._cause_faults, start)
        for slot in traffic:
            time.sleep(max(0.0, start - time.monotonic()))
            if self._stopping:
                break
            self.driver.play(slot, start, seconds)
            self.controller.check()
            self._slots_played += 1
            start += seconds
        troubles.join()
        self.driver.wait()
        self._plan_once_more()
        self.prober.sending = not self.experiment.cli

    def play_behind_prompt(self, traffic: Iterator[Traffic]) -> None:
        from mininet.cli import CLI
        from mininet.log import setLogLevel

        self._quiet = True
        player = _in_background(self.play, traffic)
        setLogLevel("output")
        signal.signal(signal.SIGINT, signal.default_int_handler)
        CLI(self.network.mininet)
        self._stopping, self._quiet = True, False
        player.join()

    def report(self) -> dict[str, Any]:
        controller, prober, inventory = self.controller, self.prober, self.experiment.inventory
        anchors = controller.anchors()
        application = {"application": self._application.finish()} if self._application else {}
        self._planning = False
        controller.call("PUT", "/v1/pause")
        settled = self._settle()
        time.sleep(0.5)
        prober.sending = False
        self.network.wait_for("the last probes", prober.is_quiet, 30)
        self._say("comparing the controller's assignments with the switches and the UPFs")
        checked = self._audit(settled)
        usage = self._usage(self._smf) if self._smf else {}
        if self._capture:
            self._capture()
        faulty_from = min(
            (each.start for each in self.incidents if each.fault in verdict.FAIL_ANCHORS), default=math.inf
        )
        with prober.lock:
            fates = [verdict.judge(probe, self._ledger, faulty_from) for probe in prober.probes]
        return {
            "switches": len(inventory.switches),
            "links": len(inventory.links),
            "ues": self.experiment.most_ues,
            "slots": self._slots_played,
            **verdict.relocation_figures(self.witness.relocations, prober.probes, self.notice_seconds),
            "reaction_ms": verdict.reaction_figures(self.driver.reactions.seconds),
            "anchors_started": sum(event["state"] == "ready" for event in self._edge_anchor_events()),
            "anchors_stopped": sum(event["state"] == "stopped" for event in self._edge_anchor_events()),
            **verdict.probe_figures(prober.probes, fates),
            "probes_duplicated": prober.duplicates,
            "handovers": self._gnbs.handovers,
            "end_markers": self._gnbs.end_markers,
            "stray_end_markers": self._gnbs.stray_end_markers,
            "most_gnbs_of_one_ue": max((len(ue.heard_at) for ue in self.driver.everyone), default=0),
            **self._slot_figures(),
            "anchors": anchors,
            "audit": checked,
            **usage,
            **application,
            "faults": verdict.fault_figures(self.incidents, prober.probes, fates),
            "round_trips": [
                (probe.sent - self._filled, probe.received - probe.sent)
                for probe in prober.probes
                if probe.kind == EDGE and probe.carrier and probe.sampled and probe.sent > self._filled
            ],
        }

    def _is_ready(self) -> bool:
        if CORE_NAME not in self.anchors.running():
            raise LabError(f"the core UPF has stopped: {last_words(self.anchors.log(CORE_NAME))}")
        return self.controller.all_ready() and not self.controller.status()["links_down"]

    def _plan_once_more(self) -> None:
        slot = self.controller.status()["slot"]
        patience = 60 + 2 * self.experiment.slot_seconds
        self.network.wait_for("the next slot", lambda: self.controller.status()["slot"] > slot, patience)
        deadline = time.monotonic() + 2 * self.experiment.slot_seconds
        while time.monotonic() < deadline and not any(event["slot"] > slot for event in self._planned_slots[-3:]):
            time.sleep(0.02)

    def _cause_faults(self, start: float) -> None:
        seconds, draws = self.experiment.slot_seconds, random.Random(self.experiment.seed)
        for number, fault in enumerate(self.experiment.faults):
            window = self.experiment.slots // len(self.experiment.faults)
            # A fault that has overrun its window still gets a slot in which to show that traffic is back.
            time.sleep(max(seconds if number else 0.0, start + (0.4 + number * window) * seconds - time.monotonic()))
            if self._stopping:
                return
            self._say(f"fault: {fault}")
            incident = Incident(fault, draws)
            faults.FAULTS[fault](self, incident)
            self.incidents.append(incident)

    def _settle(self) -> bool:
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            status, anchors = self.controller.status(), self.controller.anchors()
            if status["settled"] and status["ready"] and all(a["state"] in ("ready", "failed") for a in anchors):
                return True
            time.sleep(0.1)
        return False

    def _audit(self, settled: bool) -> dict[str, Any]:
        inventory, ues, assignments = self.experiment.inventory, self.driver.named, self.controller.assignments()
        bridges = self.network.layout.switches
        with ThreadPoolExecutor(16) as pool:
            dumps = pool.map(lambda name: call("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", name), bridges.values())
            rules, wrong_rules = audit.check_rules(inventory, ues, assignments, dict(zip(bridges, dumps)))
        listed = [a["site"] for a in self.controller.anchors() if a["state"] != "failed"]
        held = {site: self.anchors.holdings(site) for site in self.anchors.running()}
        problems = [
            *([] if settled else ["the controller still had work outstanding a minute after the last slot"]),
            *(f"the controller forgot UE {name} in a restart" for name in sorted(self.witness.forgotten)),
            *audit.check_sessions(inventory, ues, assignments),
            *audit.check_anchors(ues, assignments, listed, held, inventory.probe),
            *wrong_rules,
        ]
        return {
            "sessions": len(assignments),
            "ue_rules": rules,
            "session_copies": sum(copies if isinstance(copies, int) else len(copies) for copies in held.values()),
            "problems": len(problems),
            "first_problems": problems[:20],
        }

    def _usage(self, smf: Smf) -> dict[str, Any]:
        """End every session, so that all usage is reported, and compare it with what the gNBs sent and received."""
        self.driver.release_all()
        self._settle()
        carried = {ue.number: [ue.uplink_bytes, ue.downlink_bytes] for ue in self.driver.everyone}
        return {
            "smf": smf.figures(),
            "usage": {
                "bytes_carried": sum(map(sum, carried.values())),
                "bytes_reported": sum(map(sum, smf.usage.values())),
                "reports": smf.usage_reports,
                "ues_that_differ": sum(smf.usage.get(number, [0, 0]) != both for number, both in carried.items()),
            },
        }

    def _slot_figures(self) -> dict[str, Any]:
        slots = self._planned_slots
        steady = [event for event in slots if event["time"] > self._filled]
        return {
            "slots_overrun": sum(not event["complete"] for event in steady),
            "slot_work_seconds": verdict.spread([event["seconds"]["work"] for event in steady]),
            "slot_total_seconds": verdict.spread([event["seconds"]["total"] for event in steady]),
            "slot_events": slots,
        }

    def _edge_anchor_events(self) -> list[dict[str, Any]]:
        return [event for event in self.witness.anchor_events if event["site"] != CORE_NAME]

    def _start_capture(self) -> Callable[[], None]:
        """Returns what ends it."""
        file = self.network.folder / "capture.pcapng"
        ports = {GTPU_PORT, PFCP_PORT, *(upf.pfcp[1] for upf in self.network.layout.upfs)}
        wanted = " or ".join(f"udp port {port}" for port in ports)
        process = spawn(file.with_name("dumpcap.log"), "dumpcap", "-q", "-B32", "-iany", "-f", wanted, "-w", file)
        self.network.wait_for("dumpcap", file.exists, 30)

        def end() -> None:
            time.sleep(0.5)  # It reads from the kernel in blocks.
            process.terminate()
            process.wait()

        return end

    def _note_slot(self, event: dict[str, Any]) -> None:
        if not self._planning:
            return
        self._planned_slots.append(event)
        self._say(
            f"slot {event['slot']}: {event['ues']} UEs, {len(event['sites'])} anchors, {event['relocations']} moves, "
            f"work {event['seconds']['work']:.2f} s, all {event['seconds']['total']:.2f} s; "
            f"{len(self.prober.probes)} probes so far"
        )

    def _say(self, text: str) -> None:
        if not self._quiet:
            print(f"[{time.time() - self._began:5.0f} s] {text}", file=sys.stderr, flush=True)


def _in_background(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread
