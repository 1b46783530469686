from __future__ import annotations

import argparse

from anchorctl.client import add_client_options, client_from, segment
from anchorctl.terminal.output import show

EXAMPLE = "anchorctl unpin car-1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ue", help="the UE's name, IMSI or address")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client_from(args).request("DELETE", f"/v1/ues/{segment(args.ue)}/pin")
    show(args, {"ue": args.ue, "pin": None}, f"{args.ue} is unpinned. The next plan places it.")
