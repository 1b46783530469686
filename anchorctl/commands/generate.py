"""`anchorctl generate`: write the generated city to files."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from anchor_core.errors import InputError
from anchor_core.files.streams import replacing
from anchor_core.mobility.city import City
from anchorctl.terminal.output import show
from anchorctl.terminal.progress import bar

EXAMPLE = "anchorctl generate --out city --ues 5000 --seconds 300"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FOLDER", default="city", help="for stations.txt and trace.csv (city)")
    parser.add_argument("--stations", type=int, default=247, metavar="N", help="number of stations (247)")
    parser.add_argument("--ues", type=int, default=2000, metavar="N", help="vehicles on the road at any time (2000)")
    parser.add_argument("--seconds", type=int, default=600, metavar="S", help="length of the trace (600)")
    parser.add_argument("--every", type=int, default=1, metavar="S", help="seconds between a vehicle's rows (1)")
    parser.add_argument("--seed", type=int, default=0, help="which city (0)")
    parser.add_argument("--force", action="store_true", help="replace the two files if they exist")


def run(args: argparse.Namespace) -> None:
    for name in ("seconds", "every"):
        if getattr(args, name) < 1:
            raise InputError(f"--{name} is {getattr(args, name)}; give 1 or more")
    city = City(args.stations, args.ues, args.seed)
    stations, positions = Path(args.out, "stations.txt"), Path(args.out, "trace.csv")
    for path in (stations, positions):
        if path.exists() and not args.force:
            raise InputError(f"{path} exists; choose another --out, or replace it with --force")
    stations.parent.mkdir(parents=True, exist_ok=True)

    trace = city.trace(args.seconds)
    with replacing(stations) as station_file, replacing(positions) as trace_file, trace_file.open("w") as file:
        assert city.topology.xy is not None
        station_file.write_text("".join(f"{i} {x} {y}\n" for i, (x, y) in zip(city.topology.ids, city.topology.xy)))
        file.write("time,id,x,y\n")
        with bar(iterable=trace, total=args.seconds, desc="driving", unit="s") as seconds:
            for now, rows in enumerate(seconds):
                if now % args.every == 0:
                    columns = zip(rows.ue.tolist(), *rows.xy.T.tolist())
                    file.writelines(f"{now},{trace.names[ue]},{x:.2f},{y:.2f}\n" for ue, x, y in columns)
    count = args.ues * math.ceil(args.seconds / args.every)
    show(args, {"topology": str(stations), "trace": str(positions), "stations": args.stations, "rows": count})
