"""How long after a handover a vehicle is on its new anchor, when an application takes 1 s to copy its state.

    sudo python benchmarks/application_wait.py

It runs the lab twice, with sessions from an SMF and no positions. In the baseline the example application does not ask
for expected moves. Vehicles circle six stations, 8 s in each. Slots last 2 s, and only latency is weighed.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SMALL = ROOT / "mininet_topos/small.json"
VEHICLES, SLOTS = 24, 30


def run(trace, ahead):
    command = [sys.executable, "-m", "anchorctl", "emulate", "--topology", SMALL, "--trace", trace, "--json"]
    command += ["--sessions", "pfcp", "--application", ROOT / "examples/v2x", "--slots", str(SLOTS)]
    command += ["--anchors", "2", "--slot-seconds", "2", "--weights", "1,0,0"]
    environment = {**os.environ, "V2X_COPY_SECONDS": "1", "V2X_AHEAD": str(int(ahead))}
    return json.loads(subprocess.run(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=False).stdout)


def main():
    stations = [node["id"] for node in json.loads(SMALL.read_text())["nodes"]]
    rows = [f"{t},car{v},{stations[(t + 2 * v) // 8 % 6]}\n" for t in range(2 * SLOTS + 4) for v in range(VEHICLES)]
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "cells.csv")
        trace.write_text("time,id,cell\n" + "".join(rows))
        reports = {"baseline": run(trace, ahead=False), "ahead": run(trace, ahead=True)}
    for name, report in reports.items():
        print(name, json.dumps({key: report[key] for key in ("reaction_ms", "probes_lost", "usage", "application")}))


if __name__ == "__main__":
    main()
