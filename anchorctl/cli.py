"""The `anchorctl` entry point."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from anchor_core.errors import InputError, naming_flags

GROUPS = {
    "Try it": {
        "demo": "run the controller on a generated city, without root",
        "emulate": "run the controller on Mininet and Open vSwitch, and count lost packets",
    },
    "Connect and run a network": {
        "edge": "print or apply the nftables rule and bridge settings of a site",
        "discover": "find the switches, links and hosts, and propose an inventory",
        "check": "validate a configuration, and see which switches and UPFs answer",
        "run": "run the controller",
        "feed": "send vehicles' positions to the controller, from MQTT or SUMO",
        "state": "back up or restore the controller's state, or move it to and from etcd",
    },
    "Watch a running controller": {
        "status": "show a running controller's health",
        "assignments": "show which anchor serves each UE",
        "anchors": "show a running controller's anchors",
    },
    "Operate it": {
        "policies": "show or change which anchors may serve which sessions",
        "drain": "move a site's UEs away, and stop its anchor",
        "free": "let plans use a drained or avoided site again",
        "pin": "keep a UE at one site",
        "unpin": "let plans place a pinned UE again",
        "pause": "stop applying plans",
        "resume": "apply plans again",
        "settings": "show or change a running controller's planner settings",
        "reload": "make a running controller read its files again, and show what differs",
        "step-down": "make a running leader hand over to its standby",
    },
    "Study placement": {
        "topology": "summarise a network",
        "trace": "summarise a trace",
        "plan": "place anchors for one slot",
        "simulate": "replay a trace with one strategy",
        "sweep": "simulate many strategies and settings",
        "size": "find how many anchors a latency target needs",
        "reproduce": "draw the paper's figures 2 to 10 for a trace",
        "train": "train the LSTM on traces",
        "forecast": "score the predictors on a trace",
        "generate": "write the generated city's stations and traffic",
        "data": "download the Cologne data set",
    },
    "Test the controller": {
        "fuzz": "run seeded fault schedules against the controller's state machine",
    },
}
COMMANDS = {name: summary for group in GROUPS.values() for name, summary in group.items()}
_ORDERS = ("drain", "free", "pin", "unpin", "pause", "resume", "step-down")


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command is imported, so that none pays for another's libraries."""
    listing = "".join(
        f"\n\n{title}:" + "".join(f"\n  {name:13}{summary}" for name, summary in group.items())
        for title, group in GROUPS.items()
    )
    parser = argparse.ArgumentParser(
        prog="anchorctl",
        description="Keep a moving vehicle's 5G anchor close to it." + listing,
        epilog="example:\n  anchorctl demo",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", help="one of those above")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, description=summary, formatter_class=argparse.RawDescriptionHelpFormatter)
        if name == chosen:
            module = importlib.import_module(f"anchorctl.commands.{'orders' if name in _ORDERS else name}")
            module = module.ORDERS[name] if name in _ORDERS else module
            command.epilog = f"example:\n  {module.EXAMPLE}"
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print one JSON object on standard output")
            command.set_defaults(run=module.run)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    if "--bbox" in words[:-1]:  # argparse would take a western longitude, with its minus sign, for an option.
        at = words.index("--bbox")
        words[at : at + 2] = [f"--bbox={words[at + 1]}"]
    return build_parser(words[0] if words else None).parse_args(words)


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(sys.argv[1:] if argv is None else argv)
    warnings.formatwarning = lambda message, *_, **__: f"anchorctl: warning: {message}\n"
    if args.json and sys.stdout is sys.__stdout__:
        # HiGHS now and then prints a line from C, which must not land in the JSON.
        sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
        os.dup2(2, 1)
    try:
        with naming_flags():
            return int(args.run(args) or 0)
    except BrokenPipeError:  # As in `anchorctl assignments | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and named else error
        with naming_flags():
            print(f"anchorctl {args.command}: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
