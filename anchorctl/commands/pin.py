from __future__ import annotations

import argparse

from anchorctl.client import add_client_options, client_from, segment
from anchorctl.terminal.output import show

EXAMPLE = "anchorctl pin car-1 12"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ue", help="the UE's name, IMSI or address; it need not have attached yet")
    parser.add_argument("site", help="the station's id, or `core`")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client_from(args).request("PUT", f"/v1/ues/{segment(args.ue)}/pin", {"site": args.site})
    show(args, {"ue": args.ue, "pin": args.site}, f"{args.ue} is pinned to {args.site}.")
