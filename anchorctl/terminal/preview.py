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
    anyway = found["anyway"] or {"opened": [], "closed": [], "moved": 0}
    rows = []
    for key in ("opened", "closed"):
        own = ", ".join(site for site in found[key] if site not in anyway[key])
        rows.append((f"sites {key}", _with_and_without(own or "none", ", ".join(anyway[key]))))
    own = f"{found['moved'] - anyway['moved']} of {found['ues']}"
    rows.append(("UEs moved", _with_and_without(own, anyway["moved"] and f"{anyway['moved']} more")))
    if found["overflow"]:
        rows.append(("UEs with no room", found["overflow"]))
    before, after = found["before"] or {}, found["after"]
    rows += [(f"{name} latency", f"{before[name]:.4g} now, {after[name]:.4g} after") for name in before]
    paused = " Relocations are paused, so none of this would happen before `anchorctl resume`." * found["paused"]
    show(args, found, f"{table(rows)}\nThis is an estimate of the next plan. Nothing was changed.{paused}")


def _with_and_without(own: str, anyway: str) -> str:
    return f"{own} (and {anyway} with or without it)" if anyway else own
