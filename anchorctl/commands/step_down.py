from __future__ import annotations

import argparse
import time

from anchor_core.errors import InputError
from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show

EXAMPLE = "anchorctl step-down --url http://172.22.0.2:8080 --token-file write.token"
_PATIENCE_SECONDS = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    client = client_from(args)
    successor, deadline = client.request("POST", "/v1/step-down")["successor"], time.monotonic() + _PATIENCE_SECONDS
    while {"url": successor, "role": "leader"} not in [
        {key: one[key] for key in ("url", "role")} for one in client.get("/v1/status")["controllers"]
    ]:
        if time.monotonic() > deadline:
            raise InputError(f"{successor} has not taken over: see its log, and `anchorctl status` for who leads")
        time.sleep(0.05)
    show(args, {"leader": successor}, f"{successor} leads now.")
