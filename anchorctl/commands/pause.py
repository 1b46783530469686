from __future__ import annotations

import argparse

from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show

EXAMPLE = "anchorctl pause --token-file write.token"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client_from(args).request("PUT", "/v1/pause")
    show(args, {"paused": True}, "Relocations are paused. Handovers and faults are still handled.")
