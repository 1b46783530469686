from __future__ import annotations

import argparse

from anchorctl.client import add_client_options, client_from, segment
from anchorctl.terminal.output import show
from anchorctl.terminal.preview import add_preview_option, show_preview

EXAMPLE = "anchorctl free 12"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", help="the station's id")
    add_preview_option(parser)
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client = client_from(args)
    if args.preview:
        show_preview(args, client, free=[args.site])
        return
    client.request("DELETE", f"/v1/sites/{segment(args.site)}/drain")
    show(args, {"site": args.site, "drained": False}, f"{args.site} is free. The next plan may use it.")
