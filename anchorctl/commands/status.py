from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show, table

EXAMPLE = "anchorctl status --url http://127.0.0.1:8080"
_NAMES_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    status = client_from(args).get("/v1/status")
    show(args, status, table(_rows(status)))


def _rows(status: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    yield "controller", ("ready" if status["ready"] else "NOT READY") + (", paused" if status["paused"] else "")
    if status.get("controllers"):
        yield "role", status["role"]
        yield "controllers", ", ".join("{url} ({role})".format_map(one) for one in status["controllers"])
    yield "slot", "{slot}, the next in {next_slot_in:.1f} of {slot_seconds:g} s".format_map(status)
    yield "UEs", "{ues} with {sessions} sessions, {moving} moving".format_map(status)
    yield "switches", "{connected} of {total} connected, {synced} in sync".format_map(status["switches"])
    if status["switches_down"]:
        yield "switches down", _some(status["switches_down"])
    if status["links_down"]:
        yield "links down", _some([" to ".join(ends) for ends in status["links_down"]])
    for cable in status.get("cables_misplaced", ()):
        yield "wrong cable", "port {port} of switch {switch} {fault}".format_map(cable)
    if ports := status.get("ports_down"):
        yield "ports down", _some(["{name} ({role})".format_map(port) for port in ports])
    for path in status.get("paths_broken", ()):
        yield "carries no packets", "{site}: {fault}".format_map(path)
    for path in status.get("gnbs_unreached", ()):
        yield "gNBs not reached", f"from {path['site']}: {_some(path['cells'])}"
    if status.get("gateways_down"):
        yield "gateways down", _some(status["gateways_down"])
    for tunnel in status.get("tunnels_too_small", ()):
        yield "tunnel too small", "{link[0]} to {link[1]}: {fault}".format_map(tunnel)
    for clash in status.get("switch_clashes", ()):
        yield "switch clash", "{address} claims to be {switch}: {reason}".format_map(clash)
    if waiting := status.get("reload_waits_for"):
        yield "reload waits for", _some(waiting)
    if gnbs := status.get("unlisted_gnbs"):
        yield "gNBs not in the inventory", _some([gnb["address"] for gnb in gnbs])
    if refused := status.get("dnns_refused"):
        yield "DNNs refused", _some(["{dnn} at {site}".format_map(one) for one in refused])
    if status.get("outside_policy"):
        yield "sessions outside their policy", status["outside_policy"]
    if status.get("cut_off"):
        yield "UEs cut off", _some([one["ue"] for one in status["cut_off"]])
    yield "rules", "{rules}, {rules_refused} refused, {rules_repaired} repaired".format_map(status)
    yield "core UPF", status["core"]
    yield "SMFs", _some(status["smfs"]) or "none associated"
    yield "anchors", "{anchors_started} started, {anchors_stopped} stopped, {anchor_failures} failed".format_map(status)
    yield "relocations", {outcome.replace("_", " "): count for outcome, count in status["relocations"].items()}
    if slot := status["last_slot"]:
        latency = "no plan" if slot["f1"] is None else f"p90 latency {slot['f1']:g}"
        took = f"{slot['seconds']['total'] * 1000:.0f} ms"
        yield "last slot", f"{len(slot['sites'])} anchors, {latency}, {slot['relocations']} relocations, {took}"
    if (target := status.get("latency_target")) and target["slots"]:
        share = "{target:g}, met in {on_target:.0%} of the last {slots} slots".format_map(target)
        yield "latency target", share + ("" if target["met"] else ", and MISSED now")
    if failures := {kind: count for kind, count in status["slot_failures"].items() if count}:
        yield "slot failures", failures
    for stage, error in status["errors"].items():
        yield f"{stage} error", error


def _some(names: Sequence[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
