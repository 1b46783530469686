"""The commands that give a running controller one order: drain, free, pin, unpin, pause, resume and step-down."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

from anchor_core.errors import InputError
from anchorctl.client import Client, Refused, add_client_options, client_from, segment
from anchorctl.terminal.output import show
from anchorctl.terminal.preview import add_preview_option, show_preview

_TAKEOVER_SECONDS = 30
_ARGUMENTS = {"ue": "the UE's name, IMSI or address", "site": "the station's id"}


class Order(NamedTuple):
    """It has the same three names as the module of any other command."""

    EXAMPLE: str
    give: Callable[[argparse.Namespace, Client], None]
    arguments: tuple[str, ...] = ()

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        for name in self.arguments:
            parser.add_argument(name, help=_ARGUMENTS[name])
        if self.give is _drain_or_free:
            add_preview_option(parser)
        add_client_options(parser)

    def run(self, args: argparse.Namespace) -> None:
        self.give(args, client_from(args))


def _drain_or_free(args: argparse.Namespace, client: Client) -> None:
    if args.preview:
        show_preview(args, client, **{args.command: [args.site]})
        return
    drains = args.command == "drain"
    client.request("PUT" if drains else "DELETE", f"/v1/sites/{segment(args.site)}/drain")
    outcome = "drained. {} moves its UEs away" if drains else "free. {} may use it"
    show(args, {"site": args.site, "drained": drains}, f"{args.site} is {outcome.format(_next_plan(client))}.")


def _next_plan(client: Client) -> str:
    return "The first plan after `anchorctl resume`" if client.get("/v1/status")["paused"] else "The next plan"


def _pin(args: argparse.Namespace, client: Client) -> None:
    client.request("PUT", f"/v1/ues/{segment(args.ue)}/pin", {"site": args.site})
    try:
        note = f" It is in cell {client.get(f'/v1/assignments/{segment(args.ue)}')['cell']}."
    except Refused:
        note = " No such UE is attached, and the pin waits for it."
    show(args, {"ue": args.ue, "pin": args.site}, f"{args.ue} is pinned to {args.site}.{note}")


def _unpin(args: argparse.Namespace, client: Client) -> None:
    client.request("DELETE", f"/v1/ues/{segment(args.ue)}/pin")
    show(args, {"ue": args.ue, "pin": None}, f"{args.ue} is unpinned. {_next_plan(client)} places it.")


def _pause(args: argparse.Namespace, client: Client) -> None:
    client.request("PUT", "/v1/pause")
    show(args, {"paused": True}, "Relocations are paused. Handovers and faults are still handled.")


def _resume(args: argparse.Namespace, client: Client) -> None:
    client.request("DELETE", "/v1/pause")
    show(args, {"paused": False}, "Relocations resume with the next plan.")


def _step_down(args: argparse.Namespace, client: Client) -> None:
    successor, deadline = client.request("POST", "/v1/step-down")["successor"], time.monotonic() + _TAKEOVER_SECONDS
    while (successor, "leader") not in [(one["url"], one["role"]) for one in client.get("/v1/status")["controllers"]]:
        if time.monotonic() > deadline:
            raise InputError(f"{successor} has not taken over: see its log, and `anchorctl status` for who leads")
        time.sleep(0.05)
    show(args, {"leader": successor}, f"{successor} leads now.")


ORDERS = {
    "drain": Order("anchorctl drain 12 --preview", _drain_or_free, ("site",)),
    "free": Order("anchorctl free 12", _drain_or_free, ("site",)),
    "pin": Order("anchorctl pin car-1 core", _pin, ("ue", "site")),
    "unpin": Order("anchorctl unpin car-1", _unpin, ("ue",)),
    "pause": Order("anchorctl pause --token-file write.token", _pause),
    "resume": Order("anchorctl resume --token-file write.token", _resume),
    "step-down": Order("anchorctl step-down --url http://172.22.0.2:8080 --token-file write.token", _step_down),
}
