from __future__ import annotations

import argparse

from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show

EXAMPLE = "anchorctl resume --token-file write.token"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client_from(args).request("DELETE", "/v1/pause")
    show(args, {"paused": False}, "Relocations resume with the next plan.")
