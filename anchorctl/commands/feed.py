"""`anchorctl feed`: send a running SUMO's vehicle positions to the controller."""

from __future__ import annotations

import argparse
import contextlib
import sys
import time
import warnings
from typing import Any

from anchor_core.errors import InputError
from anchor_core.mobility.vehicle_names import read_vehicle_names
from anchorctl.client import Client, Unreachable, add_client_options, client_from
from anchorctl.feeds.sumo import drive
from anchorctl.options.inputs import amount
from anchorctl.terminal.output import show
from anchorctl.terminal.progress import bar

EXAMPLE = "sumo -c city.sumocfg --remote-port 8813 & anchorctl feed --map riders.csv"
_BATCH = 5_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sumo", default="127.0.0.1:8813", metavar="[HOST:]PORT", help="SUMO's --remote-port (8813)")
    parser.add_argument("--map", metavar="FILE", help="a CSV of vehicle and ue (default: a UE has its vehicle's id)")
    parser.add_argument("--geo", action="store_true", help="send lat and lon, for a topology in degrees")
    parser.add_argument("--interval", type=amount, default=1.0, metavar="S", help="simulated time between reports (1)")
    parser.add_argument("--speed", type=amount, default=1.0, metavar="X", help="times real time; 0 is flat out (1)")
    parser.add_argument("--wait", type=amount, default=30.0, metavar="S", help="for SUMO to start listening (30)")
    parser.add_argument("--order", type=int, metavar="N", help="our turn in each step, if SUMO has --num-clients")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    host, _, port = args.sumo.rpartition(":")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--sumo is {args.sumo!r}; give a port or HOST:PORT, such as 127.0.0.1:8813")
    if args.interval < 0.001:
        raise InputError("--interval must be at least 0.001 s, the tick of SUMO's clock")
    riders = read_vehicle_names(args.map) if args.map else None
    sender = _Sender(client_from(args))
    options = {"wait": args.wait, "interval": args.interval, "only": riders, "degrees": args.geo, "order": args.order}
    steps, due, previous = 0, 0.0, None
    with contextlib.closing(drive(host or "127.0.0.1", int(port), **options)) as sumo, bar(unit="step") as shown:
        for now, vehicles in sumo:
            if args.speed:
                # Deadlines are absolute, so nothing drifts; but a stall is not made up for with a burst.
                due = max(0.0 if previous is None else due + (now - previous) / args.speed, time.monotonic())
                time.sleep(max(due - time.monotonic(), 0.0))
            sender.send(
                [
                    {"ue": ue, "time": now, **position}
                    for vehicle, position in vehicles.items()
                    for ue in (riders[vehicle] if riders else [vehicle])
                ]
            )
            steps, previous = steps + 1, now
            shown.set_postfix(sender.counts, refresh=False)
            shown.update()
    if not any(sender.counts.values()):
        warnings.warn("no position was sent: no vehicle drove, or none that --map names", stacklevel=1)
    show(args, {"steps": steps, **sender.counts})


class _Sender:
    """Outlives a restart of the controller. What could not be sent is dropped, since newer positions replace it."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._reachable, self._hinted = True, False
        self.counts = {"accepted": 0, "unknown": 0, "dropped": 0}
        self._post([])  # A wrong address or token shows now. Later, our leaving would end SUMO too.

    def send(self, positions: list[dict[str, Any]]) -> None:
        for start in range(0, len(positions), _BATCH):
            try:
                self._post(positions[start : start + _BATCH])
            except Unreachable:
                self.counts["dropped"] += len(positions) - start
                self._note_reachable(False)
                return
            self._note_reachable(True)
        if self.counts["unknown"] and not self.counts["accepted"] and not self._hinted:
            self._hinted = True
            name = positions[0]["ue"]
            warnings.warn(f"the controller knows no UE {name!r} yet; if it never will, use --map", stacklevel=1)

    def _post(self, positions: list[dict[str, Any]]) -> None:
        answer = self._client.request("POST", "/v1/positions", {"positions": positions})
        if not isinstance(answer, dict) or "accepted" not in answer:
            raise InputError(f"{self._client.url} answers, but not as a ryu-anchor controller; check --url")
        for key in ("accepted", "unknown"):
            self.counts[key] += answer[key]

    def _note_reachable(self, reachable: bool) -> None:
        if reachable != self._reachable:
            news = "answers again" if reachable else "does not answer; positions are dropped until it does"
            print(f"anchorctl feed: the controller {news}", file=sys.stderr)
        self._reachable = reachable
