"""`--preview`: what a drain or a change of settings would do, in place of doing it."""

from __future__ import annotations

import argparse
from typing import Any

from anchorctl.client import Client
from anchorctl.terminal.output import show, table


def add_preview_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preview", action="store_true", help="change nothing, and show what the next plan would do")


def show_preview(args: argparse.Namespace, client: Client, **change: Any) -> None:
    found = client.request("POST", "/v1/preview", change)
    rows = [
        ("sites opened", ", ".join(found["opened"]) or "none"),
        ("sites closed", ", ".join(found["closed"]) or "none"),
        ("UEs moved", "{moved} of {ues}".format_map(found)),
    ]
    if found["overflow"]:
        rows.append(("UEs with no room", found["overflow"]))
    before, after = found["before"] or {}, found["after"]
    rows += [(f"{name} latency", f"{before[name]:.4g} now, {after[name]:.4g} after") for name in before]
    paused = " Relocations are paused, so none of this would happen before `anchorctl resume`." * found["paused"]
    show(args, found, f"{table(rows)}\nNothing was changed.{paused}")
