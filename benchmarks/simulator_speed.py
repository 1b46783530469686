"""The whole `anchorctl simulate` command against `xz -dc`, and against itself on a trace ten times as long.

    python benchmarks/simulator_speed.py STATIONS TRACE.tr.xz

The long trace repeats the given `koln.tr` rows with later times and new ids, as a longer day brings new vehicles.
"""

from __future__ import annotations

import argparse
import lzma
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(command: list[str]) -> tuple[float, float, float]:
    """Elapsed seconds, CPU seconds and peak megabytes."""
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"this failed: {' '.join(command)}")
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def repeat(trace: str, times: int, path: Path) -> None:
    """Line by line, since a child's peak memory is never below that of the process that starts it."""
    shift = last = 0.0
    with open(path, "wb") as file, subprocess.Popen(["xz", "-0"], stdin=subprocess.PIPE, stdout=file) as xz:
        assert xz.stdin is not None
        for copy in range(times):
            with lzma.open(trace, "rt") as rows:
                for number, row in enumerate(rows):
                    moment, name, rest = row.split(" ", 2)
                    if copy and not number:
                        shift = last + 5 - float(moment)
                    last = float(moment) + shift
                    xz.stdin.write(f"{last:.10g} {copy}{name} {rest}".encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stations")
    parser.add_argument("trace")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()

    def simulate(trace: object) -> list[str]:
        options = ["--topology", args.stations, "--trace", str(trace), "--anchors", "10", "--predictor", "last"]
        return [sys.executable, "-m", "anchorctl", "simulate", "--strategy", "overhead-aware", *options]

    def compare(title: str, commands: list[list[str]], repeats: int, targets: tuple[object, ...]) -> None:
        turns = [[measure(command) for command in commands] for _ in range(repeats)]
        base, ours = ([statistics.median(values) for values in zip(*runs)] for runs in zip(*turns))
        print(title)
        for name, a, b, target in zip(("elapsed s", "CPU s", "peak MB"), ours, base, targets):
            if target:
                print(f"  {name:10} {a:7.2f} / {b:6.2f} = {a / b:5.2f}   (target: at most {target})", flush=True)

    compare("simulate / xz -dc", [["xz", "-dc", args.trace], simulate(args.trace)], args.repeats, (5, 5, None))
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{times}.tr.xz") for times in (1, 10)]
        for times, path in zip((1, 10), paths):
            repeat(args.trace, times, path)
        compare("ten times as long / once", list(map(simulate, paths)), 1, (11, 11, 1.2))


if __name__ == "__main__":
    main()
