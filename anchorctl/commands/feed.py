"""`anchorctl feed`: send vehicles' positions to the controller, from an MQTT broker or a running SUMO."""

from __future__ import annotations

import argparse
import contextlib
import signal
import sys
import time
import warnings
from collections import Counter
from typing import Any

from anchor_core.errors import InputError
from anchor_core.mobility.vehicle_names import read_vehicle_names
from anchor_core.text.printable import printable
from anchorctl.client import Client, Refused, Unreachable, add_client_options, client_from
from anchorctl.feeds.mqtt import Broker
from anchorctl.feeds.position_messages import KNOWN_SHAPES, Unusable, named_shape, read_message
from anchorctl.feeds.sumo import drive
from anchorctl.options.inputs import amount
from anchorctl.terminal.output import show
from anchorctl.terminal.progress import bar

EXAMPLE = "anchorctl feed --mqtt broker.lan --topic 'uagv/v2/+/+/state' --map riders.csv"
_BATCH = 5_000
_PASSING = (429, 503)  # The controller is busy, or no controller leads just now.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--mqtt", metavar="URL", help="mqtt[s]://[USER@]HOST[:PORT]; a password is $MQTT_PASSWORD")
    source.add_argument("--sumo", default="127.0.0.1:8813", metavar="[HOST:]PORT", help="SUMO's --remote-port (8813)")
    parser.add_argument("--topic", action="append", metavar="FILTER", help="to subscribe to; may be repeated (#)")
    parser.add_argument("--fields", metavar="ROLE=PATH,…", help="id, x, y, lat, lon, time (default: CAM or VDA 5050)")
    parser.add_argument("--mqtt-ca-file", metavar="FILE", help="the authority that signed the broker's certificate")
    parser.add_argument("--map", metavar="FILE", help="a CSV of vehicle and ue (default: a UE has its vehicle's id)")
    parser.add_argument("--geo", action="store_true", help="send lat and lon, for a topology in degrees")
    parser.add_argument("--interval", type=amount, default=1.0, metavar="S", help="between reports (1)")
    parser.add_argument("--speed", type=amount, default=1.0, metavar="X", help="times real time; 0 is flat out (1)")
    parser.add_argument("--wait", type=amount, default=30.0, metavar="S", help="for the source to answer (30)")
    parser.add_argument("--order", type=int, metavar="N", help="our turn in each step, if SUMO has --num-clients")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.interval < 0.001:
        raise InputError("--interval must be at least 0.001 s")
    if not args.mqtt and (args.topic or args.fields or args.mqtt_ca_file):
        raise InputError("--topic, --fields and --mqtt-ca-file are for a broker: add --mqtt")
    (_from_mqtt if args.mqtt else _from_sumo)(args, read_vehicle_names(args.map) if args.map else None)


def _from_mqtt(args: argparse.Namespace, riders: dict[str, list[str]] | None) -> None:
    """It runs until Ctrl-C or SIGTERM."""
    shapes, unusable = [named_shape(args.fields)] if args.fields else KNOWN_SHAPES, Counter[str]()
    sender = _Sender(client_from(args), riders)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    broker = Broker(args.mqtt, args.topic or ["#"], args.mqtt_ca_file, args.wait)
    with contextlib.closing(broker), contextlib.suppress(KeyboardInterrupt), bar(unit="report") as shown:
        while True:
            time.sleep(args.interval)
            latest = {}
            for topic, payload, arrived in broker.take():
                try:
                    vehicle, position = read_message(topic, payload, shapes, arrived)
                    if riders and vehicle not in riders:
                        raise Unusable("the vehicle is not in --map")
                    latest[vehicle] = position
                except Unusable as why:
                    unusable[str(why)] += 1
                    if unusable[str(why)] == 1:
                        warnings.warn(f"a message on {printable(topic)} is not used: {why}", stacklevel=1)
            sender.send(latest)
            shown.set_postfix({**sender.counts, "unusable": sum(unusable.values())}, refresh=False)
            shown.update()
    show(args, {**sender.counts, "unusable": dict(unusable), "reconnections": broker.reconnections})


def _from_sumo(args: argparse.Namespace, riders: dict[str, list[str]] | None) -> None:
    host, _, port = args.sumo.rpartition(":")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--sumo is {args.sumo!r}; give a port or HOST:PORT, such as 127.0.0.1:8813")
    sender = _Sender(client_from(args), riders)
    options = {"wait": args.wait, "interval": args.interval, "only": riders, "degrees": args.geo, "order": args.order}
    steps, due, previous = 0, 0.0, None
    with contextlib.closing(drive(host or "127.0.0.1", int(port), **options)) as sumo, bar(unit="step") as shown:
        for now, vehicles in sumo:
            if args.speed:
                # Deadlines are absolute, so nothing drifts; but a stall is not made up for with a burst.
                due = max(0.0 if previous is None else due + (now - previous) / args.speed, time.monotonic())
                time.sleep(max(due - time.monotonic(), 0.0))
            sender.send({vehicle: {"time": now, **position} for vehicle, position in vehicles.items()})
            steps, previous = steps + 1, now
            shown.set_postfix(sender.counts, refresh=False)
            shown.update()
    if not any(sender.counts.values()):
        warnings.warn("no position was sent: no vehicle drove, or none that --map names", stacklevel=1)
    show(args, {"steps": steps, **sender.counts})


class _Sender:
    """Outlives a restart of the controller. What could not be sent is dropped, since newer positions replace it."""

    def __init__(self, client: Client, riders: dict[str, list[str]] | None) -> None:
        self._client, self._riders = client, riders or {}
        self._reachable, self._hinted = True, False
        self.counts = {"accepted": 0, "unknown": 0, "dropped": 0}
        self._post([])  # A wrong address or token shows now. Later, our leaving would end SUMO too.

    def send(self, vehicles: dict[str, dict[str, float]]) -> None:
        positions = [
            {"ue": ue, **at} for vehicle, at in vehicles.items() for ue in self._riders.get(vehicle, [vehicle])
        ]
        for start in range(0, len(positions), _BATCH):
            try:
                self._post(positions[start : start + _BATCH])
            except (Unreachable, Refused) as error:
                if isinstance(error, Refused) and error.status not in _PASSING:
                    raise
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
