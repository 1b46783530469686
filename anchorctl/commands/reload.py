from __future__ import annotations

import argparse
import sys
import time
from typing import Any

from anchor_core.errors import InputError
from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show, table

EXAMPLE = "anchorctl reload --preview"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preview", action="store_true", help="only show what would change")
    parser.add_argument("--wait", type=float, default=120, metavar="SECONDS", help="for removed sites to drain (120)")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client = client_from(args)
    preview = client.request("POST", "/v1/reload?preview=true")
    if args.preview:
        show(args, preview, _described(preview))
        return
    if not args.json:
        print(_described(preview), flush=True)
    outcome, deadline = client.request("POST", "/v1/reload"), time.monotonic() + args.wait
    if outcome["waiting_for"]:
        print(f"Emptying {', '.join(outcome['waiting_for'])} first.", file=sys.stderr)
    while outcome["waiting_for"] and time.monotonic() < deadline:
        time.sleep(0.1)
        outcome["waiting_for"] = client.get("/v1/status")["reload_waits_for"]
    if outcome["errors"]:
        raise InputError(f"the rest is reloaded, but {outcome['errors'][0]}")
    going_on = f"The reload goes on, and waits for {', '.join(outcome['waiting_for'])}. `anchorctl status` shows it."
    show(args, outcome, going_on if outcome["waiting_for"] else "Reloaded, with the tokens and certificates.")


def _described(outcome: dict[str, Any]) -> str:
    rows = [[change[key] for key in ("change", "kind", "name", "detail")] for change in outcome["changes"]]
    lines = [table(rows) if rows else "The network and the planner's settings are as the files say."]
    if outcome["needs_restart"]:
        lines.append(f"These need a restart, and stay as they are until then: {', '.join(outcome['needs_restart'])}")
    return "\n".join(lines)
