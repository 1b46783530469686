"""Run the controller on Mininet and Open vSwitch, and count lost packets."""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from anchor_core.control.options import ControlOptions
from anchor_core.errors import InputError
from anchor_core.figures.saving import check_figure_path
from anchor_core.files.streams import replacing
from anchor_core.network.inventory import Inventory
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.replay import replay
from anchor_core.topology import Topology
from anchor_lab.emulation import faults
from anchor_lab.emulation.experiment import Experiment, Traffic, save, with_lab_n4, with_servers
from anchor_lab.emulation.launch import check_machine, check_open_files, launch
from anchor_lab.emulation.traffic import traffic
from anchor_lab.emulation.wiring import across_routers
from anchor_lab.live import builds
from anchor_lab.live import launch as live
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.upf.habits import UPF_HABITS
from anchorctl.options import inputs as input_options
from anchorctl.options.planner import add_live_plan_options, plan_changes
from anchorctl.terminal.emulation_summary import summary
from anchorctl.terminal.output import show
from ryu_apps.configuration.config import equipped_network, inventory_network, read_config

EXAMPLE = "sudo anchorctl emulate --stations 12 --ues 100 --anchors 3 --slots 4 --fault upf-death"
CONTROLLER = (sys.executable, "-m", "anchorctl", "run")
_THE_LABS_OWN = {"pfcp_address", "smf_peers", "smf_port"}
_LIVE_CORE = "open5gs"
_LIVE_STATIONS, _LIVE_UES, _MOST_LIVE_UES = 6, 2, 500
_NOT_LIVE = (
    *("trace", "slots", "sessions", "smf", "upf", "open5gs", "ryu_manager", "fault", "link_delay", "routers"),
    *("standby", "application", "plot", "capture", "json"),
)
_MOST_SERVERS = 64  # Each is a process.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_options.add_topology_options(parser, required=False)
    input_options.add_trace_options(parser, required=False)
    add_live_plan_options(parser)
    live_core = (
        f"With `--core {_LIVE_CORE}`, your own Open5GS and UERANSIM run on the network, with --ues UEs and a prompt."
    )
    add = parser.add_argument_group("the lab", live_core).add_argument
    add("--slots", type=_within(1, 10**6), metavar="K", help="to replay after the first (12, or what the faults need)")
    add("--stations", type=_within(1, 10**4), metavar="N", help="of the generated city (247)")
    add("--ues", type=_within(1, 10**6), metavar="N", help="of the generated city (2000)")
    add("--inventory", metavar="FILE", help="emulate this equipment (default: a switch, gNB and UPF per station)")
    add("--sessions", choices=("rest", "pfcp"), help="set up by an SMF (default), or over REST")
    add("--smf", choices=SMF_HABITS, help="the SMF whose timers and habits the lab's has (open5gs)")
    add("--upf", choices=UPF_HABITS, help="the UPF whose habits the lab's has (open5gs)")
    add("--forwarding", type=input_options.amount, default=1.0, metavar="SECONDS", help="an old gNB's, at most (1)")
    add(
        "--set", action="append", default=[], metavar="OPTION=VALUE", help="change a timer or limit of the controller's"
    )
    add("--open5gs", metavar="BINARY", help="run this open5gs-upfd in place of the lab's UPF")
    add("--ryu-manager", metavar="BINARY", help="run the controller under this stock Ryu, in place of os-ken")
    add("--fault", action="append", default=[], metavar="NAME[:TIMES]", help=f"any of {', '.join(faults.FAULTS)}")
    add("--link-delay", type=input_options.amount, default=0.0, metavar="MS", help="per unit of a link's latency")
    add("--routers", type=_within(0, 100), default=0, metavar="LINKS", help="the busiest so many are VXLAN tunnels")
    add("--standby", action="store_true", help="run two controllers, on three etcd nodes")
    add("--application", metavar="DIR", help="run this edge application, such as examples/v2x")
    add("--cli", action="store_true", help="open Mininet's prompt on the running network")
    add("--wsapi-port", type=_within(0, 65535), default=0, metavar="PORT", help="for REST (default: a free one)")
    add = parser.add_argument_group("probes and records").add_argument
    add("--probed", type=_within(1, 10**6), default=300, metavar="UES", help="size of the sample (300)")
    add("--probe-rate", type=_within(1, 1000), default=2, metavar="HZ", help="probes a second per sampled UE (2)")
    add("--probe-bytes", type=_within(8, 1400), default=32, metavar="BYTES", help="a probe's UDP payload (32)")
    add("--notice", type=input_options.amount, metavar="SECONDS", help="announce a move this early, for probes (0)")
    add("--plot", metavar="FILE", help="also run `centralized` and without reacting, and plot all the round trips")
    add("--capture", metavar="FILE", help="write all GTP-U and PFCP as pcapng")
    add("--logs", metavar="DIR", help="keep the logs and the controller's configuration in this new folder")


def run(args: argparse.Namespace) -> int:
    settings, wanted_faults = PlanSettings(react=True).updated(plan_changes(args)), _faults(args.fault)
    changed = _changed_settings(args)
    if args.core == _LIVE_CORE:
        return _run_live(args, settings, changed)
    _check_options(args, settings)
    topology, inventory = equipped_network(input_options.topology_from(args), args.inventory)
    silently_cut = faults.links_to_fail("silent-cut", inventory) if "silent-cut" in wanted_faults else ()
    inventory = with_servers(with_lab_n4(across_routers(inventory, args.routers, silently_cut)))
    _check_additions(args, inventory, wanted_faults)
    settings.check(topology)
    for fault in set(wanted_faults):
        faults.links_to_fail(fault, inventory)
    check_machine(capture=bool(args.capture))
    check_open_files(inventory)
    with tempfile.TemporaryDirectory(prefix="anchor-lab-") as scratch:
        folder = Path(scratch)
        slots, most_ues = _save_traffic(args, settings, topology, inventory, len(wanted_faults), folder)
        experiment = Experiment(
            inventory=inventory,
            topology=topology.to_node_link(),
            settings=_controller_options(settings, changed),
            controller_command=(args.ryu_manager, "ryu_apps.anchor") if args.ryu_manager else CONTROLLER,
            slots=slots,
            most_ues=most_ues,
            sessions=args.sessions or "pfcp",
            smf=args.smf or "open5gs",
            upf=args.upf or "open5gs",
            forwarding_seconds=args.forwarding,
            open5gs=args.open5gs and os.path.abspath(shutil.which(args.open5gs)),
            faults=wanted_faults,
            link_delay=args.link_delay / 1000,
            probed=args.probed,
            probe_rate=args.probe_rate,
            probe_bytes=args.probe_bytes,
            capture=bool(args.capture),
            cli=args.cli,
            standby=args.standby,
            application=args.application and os.path.abspath(args.application),
        )
        report = {**_launch(args, experiment, folder / "run"), "settings_changed": changed}
        round_trips = report.pop("round_trips")
        if args.plot:
            report.update(_compare(args, experiment, folder, round_trips))
    show(args, report, summary(report))
    lossy = report["probes_lost"] or report.get("usage", {}).get("ues_that_differ")
    wrong = (
        report["probes_misrouted"] or report["audit"]["problems"] or not report.get("application", {}).get("passed", 1)
    )
    return int(bool(wrong or (lossy and not wanted_faults)))


def _run_live(args: argparse.Namespace, settings: PlanSettings, changed: dict[str, str]) -> int:
    if flag := next((name for name in _NOT_LIVE if getattr(args, name, None)), None):
        raise InputError(
            f"--core {_LIVE_CORE} gives a prompt, and replays nothing: leave out --{flag.replace('_', '-')}"
        )
    ues, args.core, args.ues = args.ues or _LIVE_UES, None, None
    if ues > _MOST_LIVE_UES:
        raise InputError(f"each UE is a process: ask for at most --ues {_MOST_LIVE_UES}")
    if args.inventory and not args.topology:
        topology, inventory = inventory_network(args.inventory, sites=args.sites and args.sites.split(","))
    else:
        args.stations = args.stations or (None if args.topology else _LIVE_STATIONS)
        _check_options(args, settings)
        topology, inventory = equipped_network(input_options.topology_from(args), args.inventory)
    if settings.anchors is None and settings.target_latency is None:
        settings = settings.updated({"anchors": min(ues, int(topology.is_site.sum()))})
    settings.check(topology)
    builds.check()
    check_machine()
    options = _controller_options(settings, changed)
    with tempfile.TemporaryDirectory(prefix="anchor-lab-") as scratch:
        try:
            return live.launch(topology, inventory, options, ues, Path(scratch), args.wsapi_port)
        finally:
            if args.logs:
                os.makedirs(args.logs, exist_ok=True)
                for path in filter(Path.is_file, Path(scratch).iterdir()):
                    shutil.copy(path, args.logs)


def _controller_options(settings: PlanSettings, changed: dict[str, str]) -> dict[str, Any]:
    return {**settings.to_mapping(), "model": settings.model and os.path.abspath(settings.model), **changed}


def _within(least: int, most: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")
        return int(text)

    return read


def _faults(words: list[str]) -> tuple[str, ...]:
    found = []
    for word in ",".join(words).split(",") if words else ():
        name, colon, times = word.strip().partition(":")
        if name not in faults.FAULTS or (colon and not (times.isdecimal() and 0 < int(times) <= 1000)):
            raise InputError(f"--fault {word}: write NAME or NAME:TIMES, with one of {', '.join(faults.FAULTS)}")
        found += [name] * int(times or 1)
    return tuple(found)


def _changed_settings(args: argparse.Namespace) -> dict[str, str]:
    """The controller's options that are not at their defaults in this run, apart from the planner's."""
    changed = {"notice_seconds": f"{args.notice:g}"} if args.notice else {}
    known = sorted({field.name for field in dataclasses.fields(ControlOptions)} - _THE_LABS_OWN)
    for word in args.set:
        name, _, value = (part.strip() for part in word.partition("="))
        if name not in known or not value or not value.isprintable():
            raise InputError(f"--set {word}: write OPTION=VALUE, with one of {', '.join(known)}")
        changed[name] = value
    try:
        read_config([], changed)
    except InputError as error:
        raise InputError(f"--set: {str(error).partition(': ')[2]}") from None
    return changed


def _check_options(args: argparse.Namespace, settings: PlanSettings) -> None:
    """Whatever can be refused is refused before the minutes that a run takes."""
    if settings.predictor == "oracle":
        raise InputError("only the simulator knows the future: choose --predictor lstm, velocity or last")
    if args.topology and (args.stations or args.ues):
        raise InputError("--stations and --ues size the generated city: leave them out with --topology")
    if args.smf and args.sessions == "rest":
        raise InputError("--smf sets sessions up over PFCP: leave out --sessions rest")
    if args.upf and args.open5gs:
        raise InputError("--open5gs runs the real UPF in place of the lab's: leave out --upf")
    if args.inventory and not args.topology:
        raise InputError("--inventory needs --topology, the stations that it names")
    for binary, flag in ((args.open5gs, "--open5gs"), (args.ryu_manager, "--ryu-manager")):
        if binary and not shutil.which(binary):
            raise InputError(f"{binary} is not an executable: give {flag} the program's whole path")
    if args.logs and os.path.exists(args.logs) and (not os.path.isdir(args.logs) or os.listdir(args.logs)):
        raise InputError(f"{args.logs} exists already: give --logs a new or empty folder")
    for output in filter(None, (args.plot, args.capture)):
        input_options.check_not_an_input(args, output)
        if os.path.isdir(output) or not os.access(Path(output).absolute().parent, os.W_OK):
            raise InputError(f"cannot write {output}: name a file in a folder that exists")
    if args.plot:
        check_figure_path(Path(args.plot))
    if args.plot and (not args.link_delay or args.cli or settings.strategy == "centralized"):
        raise InputError("--plot compares round trips: it needs --link-delay MS, a strategy with anchors, and no --cli")


def _check_additions(args: argparse.Namespace, inventory: Inventory, wanted_faults: tuple[str, ...]) -> None:
    if not args.standby and (lacking := sorted(set(wanted_faults).intersection(faults.OF_A_PAIR))):
        raise InputError(f"--fault {lacking[0]} needs --standby")
    if args.standby and (args.ryu_manager or args.application):
        raise InputError("--standby runs under os-ken, with no --application: leave one of them out")
    if args.standby and not shutil.which("etcd"):
        raise InputError("--standby needs etcd on the PATH: run `sudo apt install etcd-server`")
    if args.link_delay and any(link.vxlan for link in inventory.links):
        raise InputError("the lab cannot delay a link across routers: leave out --link-delay")
    if args.application and not all(Path(args.application, name).is_file() for name in ("server.py", "vehicles.py")):
        raise InputError(f"--application {args.application}: name a folder with a server.py and a vehicles.py")
    if args.application and not len(inventory.servers()) == len(inventory.upfs) + 1 <= _MOST_SERVERS:
        raise InputError(
            f"--application needs a gateway, and at most {_MOST_SERVERS} sites with a `server` each or none"
        )


def _save_traffic(
    args: argparse.Namespace,
    settings: PlanSettings,
    topology: Topology,
    inventory: Inventory,
    fault_count: int,
    folder: Path,
) -> tuple[int, int]:
    """Returns the number of slots after the first, and the most UEs present at once."""
    needed = faults.WINDOW_SLOTS * fault_count
    slots = args.slots or needed or 12
    if slots < needed:
        raise InputError(f"each fault takes {faults.WINDOW_SLOTS} slots: ask for --slots {needed} or more")
    trace = input_options.trace_from(args, topology, seconds=(slots + 1) * settings.slot_seconds)
    options = {"shadowing": args.shadowing, "seed": settings.seed, "max_gap": args.max_gap}
    replayed = replay(topology, trace, slot_seconds=settings.slot_seconds, **options)
    present = [0]

    def counted() -> Iterator[Traffic]:
        for slot in traffic(topology, inventory, trace, itertools.islice(replayed, slots + 1)):
            present.append(present[-1] + len(slot.arrived) - len(slot.left))
            yield slot

    save(folder / "traffic.pickle", counted())
    found = len(present) - 2
    if found < needed or not max(present):
        raise InputError(f"the trace has {max(found, 0)} slots after its first, too few: give a longer one")
    if args.slots and found < slots:
        print(f"the trace has only {found} slots after its first", file=sys.stderr)
    return found, max(present)


def _launch(args: argparse.Namespace, experiment: Experiment, folder: Path) -> dict[str, Any]:
    folder.mkdir()
    os.link(folder.parent / "traffic.pickle", folder / "traffic.pickle")
    try:
        return launch(experiment, folder, args.wsapi_port)
    finally:
        if experiment.capture and (folder / "capture.pcapng").exists():
            with replacing(args.capture) as scratch:
                shutil.copyfile(folder / "capture.pcapng", scratch)
        if args.logs:
            unwanted = shutil.ignore_patterns("ovs", "state", "*.pickle", "*.pcapng", "*.pid", "[0-9]*.json")
            target = args.logs if folder.name == "run" else Path(args.logs, folder.name)
            shutil.copytree(folder, target, ignore=unwanted, dirs_exist_ok=True)


def _compare(args: argparse.Namespace, experiment: Experiment, folder: Path, round_trips: Any) -> dict[str, Any]:
    from anchor_lab.emulation.plot import plot_round_trips

    strategy, reacts, runs, figures = experiment.settings["strategy"], experiment.settings["react"], {}, {}
    others: list[tuple[str, str, dict[str, Any]]] = [("centralized", "centralized", {"strategy": "centralized"})]
    others += [("not_reacting", f"{strategy}, once a slot", {"react": False})] * reacts
    for key, label, changes in others:
        print(f"now the same traffic: {label}", file=sys.stderr)
        other = dataclasses.replace(experiment, settings={**experiment.settings, **changes}, faults=(), capture=False)
        report = _launch(args, other, folder / key)
        runs[label], figures[f"{key}_round_trip_ms"] = report["round_trips"], report["round_trip_ms"]
    runs[f"{strategy}, reacting" if reacts else strategy] = round_trips
    title = f"UE to edge server and back: {report['switches']} switches, {args.link_delay:g} ms per unit of latency"
    plot_round_trips(runs, title, Path(args.plot))
    return figures
