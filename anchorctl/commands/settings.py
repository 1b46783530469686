from __future__ import annotations

import argparse

from anchorctl.client import add_client_options, client_from
from anchorctl.options.planner import add_plan_options, plan_changes
from anchorctl.terminal.output import show
from anchorctl.terminal.preview import add_preview_option, show_preview

EXAMPLE = "anchorctl settings --anchors 12 --strategy swap --preview"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Show a running controller's settings. A flag changes its setting, and the others stay."
    add_plan_options(parser, without=("model", "use_core"))
    parser.add_argument("--use-core", action=argparse.BooleanOptionalAction, help="may the plan leave UEs on the core")
    parser.add_argument("--react", action=argparse.BooleanOptionalAction, help="may UEs move between plans")
    add_preview_option(parser)
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client, changes = client_from(args), plan_changes(args)
    changes.update({name: getattr(args, name) for name in ("use_core", "react") if getattr(args, name) is not None})
    if args.preview:
        show_preview(args, client, settings=changes)
    else:
        show(args, client.request("PATCH", "/v1/settings", changes) if changes else client.get("/v1/settings"))
