from __future__ import annotations

import argparse

from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show, table

EXAMPLE = "anchorctl anchors --token-file read.token"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    answer = client_from(args).get("/v1/anchors")
    anchors = [*answer["anchors"], answer["core"]]
    rows = [[anchor[key] for key in ("site", "state", "ues", "sessions", "load_mbps")] for anchor in anchors]
    lines = [table(rows, ("SITE", "STATE", "UES", "SESSIONS", "MBIT/S"))]
    lines += ["The UPF at {site} refused {last_refusal}.".format_map(one) for one in anchors if one["last_refusal"]]
    lacking = [(one["site"], dnn) for one in anchors for dnn in one["dnns_refused"]]
    lines += [f"The UPF at {site} lacks the DNN {dnn}. Once it has it: anchorctl free {site}" for site, dnn in lacking]
    faults = [(one["site"], one.get("path", {}).get("fault")) for one in anchors]
    lines += [f"The anchor at {site} carries no packets: {fault}." for site, fault in faults if fault]
    if answer["drained"]:
        lines.append(f"Drained: {', '.join(answer['drained'])}")
    show(args, answer, "\n".join(lines))
