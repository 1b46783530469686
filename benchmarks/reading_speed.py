"""CPU time to read traces of each shape, beside that of PyArrow alone on the same file, and the peak memory."""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from anchor_core import read_trace

VEHICLES = 2000
PATTERN = "%d/%m/%Y %H:%M:%S"
TIMES = {"offsets": "%Y-%m-%d %H:%M:%S+02:00", "fractions": "%Y-%m-%dT%H:%M:%S.250Z", "pattern": PATTERN}


def write(shape: str, path: Path, count: int) -> None:
    step, vehicle = np.divmod(np.arange(count), VEHICLES)
    x, y = (1000 + vehicle * 7.31 + step * 3.17).round(2), (2000 + vehicle * 3.3 + step * 1.1).round(2)

    def written(pattern: str) -> pa.Array:
        return pc.strftime(pa.array(1716483600 + np.unique(step), pa.timestamp("s")), pattern).take(step)

    if shape == "ns-2":
        with open(path, "w") as file:
            for t, node, east, north in zip(step.tolist(), vehicle.tolist(), x.tolist(), y.tolist()):
                file.write("" if t else f"$node_({node}) set X_ {east}\n$node_({node}) set Y_ {north}\n")
                file.write(f'$ns_ at {t}.0 "$node_({node}) setdest {east} {north} 3.36"\n')
    elif shape == "GeoLife":
        days, clocks = written("%Y-%m-%d"), written("%H:%M:%S")
        table = pa.table([39.9 + y / 1e5, 116.3 + x / 1e5, step * 0, step, step + 0.5, days, clocks], list("abcdefg"))
        for trip in range(VEHICLES):
            (folder := path / f"{trip // 100:03}" / "Trajectory").mkdir(parents=True, exist_ok=True)
            with open(folder / f"{trip}.plt", "wb") as plt:
                plt.write(b"Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8\n0\n")
                options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
                pyarrow.csv.write_csv(table.take(np.arange(trip, count, VEHICLES)), plt, options)
    else:
        ids = pc.binary_join_element_wise("car", pa.array(vehicle).cast(pa.string()), "")
        table = pa.table({"time": written(TIMES[shape]) if shape in TIMES else step, "id": ids, "x": x, "y": y})
        options = pyarrow.csv.WriteOptions(quoting_style="needed" if shape == "quotes" else "none")
        pyarrow.csv.write_csv(table, path, options)


def measure(shape: str, path: Path) -> str:
    def ours() -> None:
        read_trace(path, time_format=PATTERN if shape == "pattern" else None).stream(lambda chunks: all(chunks))

    def alone() -> None:
        options = pyarrow.csv.ConvertOptions(timestamp_parsers=[PATTERN] if shape == "pattern" else None)
        pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(use_threads=False), convert_options=options)

    def cpu(work: Callable[[], None]) -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    seconds = cpu(ours)
    said = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10:5} MB"
    if shape not in ("GeoLife", "ns-2"):  # By turns, so that other work on the machine slows both alike.
        seconds, baseline = np.min([(cpu(ours), cpu(alone)) for _ in range(5)], axis=0)
        said += f"  {seconds / baseline:.2f} times PyArrow alone"
    return f"{shape:10} {seconds:6.2f} s  {said}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("shapes", nargs="*", default=["plain", "quotes", *TIMES, "GeoLife", "ns-2"])
    args = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for shape in args.shapes:
            with tempfile.TemporaryDirectory() as folder:
                fresh.apply(write, (shape, Path(folder, "trace"), args.rows))
                print(fresh.apply(measure, (shape, Path(folder, "trace"))), flush=True)


if __name__ == "__main__":
    main()
