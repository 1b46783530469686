from __future__ import annotations

import argparse
import contextlib
import json
import logging
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.network.inventory_file import inventory_document
from anchor_core.network.numbering import lab_inventory
from anchor_lab.embedded.network import EmbeddedNetwork
from anchorctl.options.controller import add_listener_options, given_flags
from anchorctl.terminal.output import show
from ryu_apps.process import launcher, patches
from ryu_apps.rest.tokens import read_tokens

EXAMPLE = "anchorctl demo --ues 5000 --slots 12"
_ANCHORS = 10
# The embedded anchors share one process, never fail, and carry no packets.
_DEFAULTS = {"pfcp_rate": 50_000, "heartbeat_misses": 20, "probe_seconds": 0}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    patches.limit_numpy_threads()  # Before the next import loads NumPy.
    from anchorctl.options.planner import add_live_plan_options

    parser.add_argument("--ues", type=int, default=2000, metavar="N", help="vehicles in the city (2000)")
    parser.add_argument("--stations", type=int, default=247, metavar="N", help="its stations (247)")
    parser.add_argument("--slots", type=int, metavar="K", help="stop after this many slots (default: at Ctrl-C)")
    add_listener_options(parser)
    add_live_plan_options(parser)


def run(args: argparse.Namespace) -> int:
    patches.prepare_process()
    from anchor_core.mobility.city import City
    from ryu_apps.configuration.config import read_config

    if args.slots is not None and args.slots < 1:
        raise InputError(f"--slots is {args.slots}; give 1 or more")
    count = {} if args.target_latency else {"anchors": max(min(_ANCHORS, args.stations // 3), 1)}
    flags = {**_DEFAULTS, **count, **given_flags(args)}
    seed = read_config([], flags).plan.seed
    topology = City(args.stations, args.ues, seed).topology
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="anchor-demo-")))
        network = EmbeddedNetwork(lab_inventory(topology.ids, topology.links, topology.core_index))
        stack.callback(network.close)
        for name, content in (
            ("topology", topology.to_node_link()),
            ("inventory", {**inventory_document(network.inventory), "outside_pools": "warn"}),
        ):
            flags[name] = folder / f"{name}.json"
            flags[name].write_text(json.dumps(content))
        config = read_config([], {**flags, "state_dir": folder})
        service, where = launcher.run(config)
        network.connect(_reachable(config.ryu.ofp_listen_host), where["openflow_port"])
        url = where["url"].replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
        token = next((token.decode() for token in read_tokens(config.app.token_file)), None)
        city, pfcp = {"stations": args.stations, "ues": args.ues, "seed": seed}, config.control.pfcp_address
        feed = _start_feed({"url": url, "token": token, "pfcp": (pfcp, service.pfcp_port), **city})
        stack.callback(feed.wait)
        stack.callback(feed.kill)
        screen = sys.stderr if args.json else sys.stdout
        print(f"Live map:    {url}/\nAssignments: curl {url}/v1/assignments?limit=5\n", file=screen, flush=True)
        slots: list[dict[str, Any]] = []

        def note(name: str, slot: dict[str, Any]) -> None:
            if name == "slot":
                print(_line(slot, slots[-1]["sites"] if slots else []), file=screen, flush=True)
                slots.append(slot)
                del slots[: -(args.slots or 1)]

        service.events.listeners.append(note)
        children = (feed, network.process)
        launcher.wait_for_signal(lambda: len(slots) == args.slots or any(child.poll() for child in children))
        logging.disable(logging.WARNING)  # Every switch is about to disconnect.
        if any(child.poll() for child in children):
            print("anchorctl demo: the generated city has stopped; the lines above say why", file=sys.stderr)
            return 1
        status = service.queries.status()
        totals = {key: status[key] for key in ("ues", "rules", "anchors_started", "anchors_stopped", "relocations")}
        show(args, {"url": url, "slots": status["slot"], **totals, **({"history": slots} if args.json else {})})
    return 0


def _reachable(host: str) -> str:
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def _start_feed(order: dict[str, Any]) -> subprocess.Popen[bytes]:
    feed = subprocess.Popen(
        [sys.executable, "-m", "anchorctl.feeds.city_feed"], stdin=subprocess.PIPE, start_new_session=True
    )
    assert feed.stdin
    feed.stdin.write(json.dumps(order).encode() + b"\n")
    feed.stdin.flush()
    return feed


def _line(slot: dict[str, Any], before: list[str]) -> str:
    changes = [f"+{site}" for site in slot["sites"] if site not in before]
    changes += [f"-{site}" for site in before if site not in slot["sites"]]
    latency = "-" if slot["f1"] is None else f"{slot['f1']:g}"
    return (
        f"slot {slot['slot']:3}: {slot['ues']} UEs, p90 {latency} hops, {slot['relocations']:3} relocations, "
        f"{slot['seconds']['total'] * 1000:4.0f} ms, {len(slot['sites'])} anchors {' '.join(changes)}"
    ).rstrip()
