"""The whole controller on its defaults, with a trace's vehicles and with three of each.

    python benchmarks/controller_scale.py koln_bs.txt rush.tr.xz [--copies 1,3] [--slots 20] [--against CHECKOUT]

Sessions and handovers come from an SMF, and positions over REST, in real time. The state is stored, and REST is queried
all the while. There are 10 anchors, and the switches and anchors are the embedded ones.
The first size is the baseline, or else the controller of another checkout, which takes turns with ours.
"""

import argparse
import contextlib
import itertools
import json
import multiprocessing
import select
import socket
import sys
import tempfile
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import numpy as np

from anchor_core import read_topology
from anchor_core.files.traces import read_trace
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, pack
from anchor_core.trace import Rows, Trace
from anchor_lab.hosts.fleet_smf import FleetSmf
from anchorctl.client import Client
from anchorctl.feeds.city_feed import feed
from tests.controller.running import Running

QUERIES = ("/v1/assignments?limit=100", "/v1/status", "/v1/anchors", "/v1/assignments?limit=100&after=car5")
# The tests' harness has quicker timers, which these put back to their defaults.
OPTIONS = {"anchors": 10, **dict.fromkeys(("slot_seconds", "drain_seconds", "heartbeat_misses", "predictor"), "")}


class Feeder(Client):
    """Holds the trace at its start until every vehicle is placed, and then shows how far it has got."""

    def __init__(self, url):
        super().__init__(url)
        self.trace_time, self.failures = (multiprocessing.Value("d", lock=False) for _ in range(2))
        self.smf = None

    def request(self, method, path, body=None, query=None):
        if path == "/v1/positions":
            if not self.trace_time.value:
                wait_until_placed(self)
            self.trace_time.value = body["positions"][0]["time"]
            self.failures.value = sum(self.smf.failures.values())
        return super().request(method, path, body, query)


def wait_until_placed(client):
    while [slot["complete"] and slot["ues"] > 0 for slot in client.get("/v1/slots")["slots"][-2:]] != [True, True]:
        time.sleep(0.2)


def multiplied(topology, path, copies):
    """Each copy of the traffic is shifted by its own few metres, so that copies do not hand over together."""
    shifts = np.random.default_rng(0).normal(0, 30, (copies, 2)) * (np.arange(copies) > 0)[:, None]

    def read():
        for rows in read_trace(path, topology=topology):
            ues = (rows.ue[:, None] * copies + np.arange(copies)).ravel()
            yield Rows(rows.time.repeat(copies), ues, (rows.xy[:, None] + shifts).reshape(-1, 2))

    return Trace(read, ())


def drive(controller, feeder, path, copies):
    feeder.smf = FleetSmf(controller.network.inventory, ("127.0.0.1", controller.pfcp_port))
    feed(feeder, feeder.smf, controller.topology, multiplied(controller.topology, path, copies), seed=0)


def with_children(pid):
    return [Path(f"/proc/{each}") for each in (pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]


def cpu_seconds(pid):
    return sum(int(ticks) for each in with_children(pid) for ticks in (each / "stat").read_text().split()[13:15]) / 100


def peak_octets(pid):
    return sum(int((each / "status").read_text().split("VmHWM:")[1].split()[0]) for each in with_children(pid)) * 1024


def loop_seconds():
    """A fixed piece of Python. On a shared host it shows how fast the machine is just now."""
    began, table = time.thread_time(), {}
    for i in range(5000):
        table[i & 255] = (i, i)
    return time.thread_time() - began


def stolen_seconds():
    """CPU time that a virtual machine wanted and its host withheld. A run with much of it says little."""
    return int(Path("/proc/stat").read_text().split()[8]) / 100


def restart(controller):
    """Seconds from starting again after kill -9 to the first answer of each kind."""
    heartbeat = Message(Msg.HEARTBEAT, 1, None, pack([(Ie.RECOVERY_TIME_STAMP, bytes(4))]))
    controller.kill()
    began, seconds, starting = time.monotonic(), {}, threading.Thread(target=controller.start)
    starting.start()
    for name, request in (("heartbeat", heartbeat), ("session request", Message(Msg.MODIFICATION, 2, 0, b""))):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as smf:
            while not select.select([smf], [], [], 0.02)[0]:
                if time.monotonic() > began + 60:
                    raise SystemExit(f"the restarted controller has not answered a {name} within a minute")
                smf.sendto(request.encode(), ("127.0.0.1", controller.pfcp_port))
        seconds[f"restart to {name}, s"] = time.monotonic() - began
    starting.join()
    return seconds


def measure(controller, feeder, driver, skipped, slots):
    client, pid, waits = Client(controller.url), controller.process.pid, []
    while not feeder.trace_time.value:  # Slots can be complete while vehicles are still attaching.
        if not driver.is_alive():
            raise SystemExit("the feed has stopped before every vehicle was placed")
        time.sleep(0.2)
    filled = client.get("/v1/status")["slot"]
    first = filled + skipped
    while client.get("/v1/status")["slot"] < first:
        time.sleep(0.05)
    cpu, stolen, fed, loops = cpu_seconds(pid), stolen_seconds(), feeder.trace_time.value, []
    failures = feeder.failures.value
    for path in itertools.cycle(QUERIES):
        began = time.perf_counter()
        answer = client.get(path)
        waits.append(time.perf_counter() - began)
        if answer.get("slot", 0) >= first + slots:
            break
        loops.append(loop_seconds())
        time.sleep(0.05)
    steady = [slot for slot in client.get("/v1/slots")["slots"] if first <= slot["slot"] < first + slots]
    for slot in steady:
        if not slot["complete"]:
            print("late:", slot, file=sys.stderr)
    work = [slot["seconds"]["work"] for slot in steady]
    return {
        "slots to fill": filled - 2,
        "first slot": first,
        "ues": np.mean([slot["ues"] for slot in steady]),
        "moves a slot": np.mean([slot["relocations"] + slot["placements"] for slot in steady]),
        "moves a slot, most": max(slot["relocations"] + slot["placements"] for slot in steady),
        "slots late": slots - sum(slot["complete"] for slot in steady),
        "predict, median s": np.median([slot["seconds"]["predict"] for slot in steady]),
        "work, median s": np.median(work),
        "work, most s": max(work),
        "CPU s a slot": (cpu_seconds(pid) - cpu) / slots,
        "stolen s a slot": (stolen_seconds() - stolen) / slots,
        "peak MB": peak_octets(pid) / 1e6,
        "trace s a slot": (feeder.trace_time.value - fed) / slots,
        "SMF requests failed": feeder.failures.value - failures,
        "fixed loop ms, mean": np.mean(loops) * 1000,
        "fixed loop ms, least": min(loops) * 1000,
        "REST queries": len(waits),
        "REST p99 ms": np.percentile(waits, 99) * 1000,
    }


def run(args, topology, copies, **options):
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        controller = stack.enter_context(Running(folder, topology, **{**OPTIONS, **options}))
        feeder = Feeder(controller.url)
        order = controller, feeder, args.trace, copies
        driver = multiprocessing.Process(target=drive, args=order)
        driver.start()
        stack.callback(driver.kill)
        row = measure(controller, feeder, driver, args.skip, args.slots)
        driver.kill()
        return {**row, **restart(controller)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("trace")
    parser.add_argument("--copies", default="1,3")
    parser.add_argument("--slots", type=int, default=20)
    parser.add_argument("--skip", type=int, default=6, help="slots to let pass once every vehicle is placed")
    parser.add_argument("--strategy", default="", help="for both, to compare with a checkout whose default is another")
    parser.add_argument("--against", metavar="CHECKOUT", help="the baseline")
    parser.add_argument("--runs", type=int, default=1)
    args = parser.parse_args()
    topology, baseline = read_topology(args.topology), None
    other = ["env", f"--chdir={args.against}", "PYTHONPATH=.", sys.executable, "-m", "anchorctl", "run"]
    for copies, _ in itertools.product(map(int, args.copies.split(",")), range(args.runs)):
        if args.against:
            baseline = run(args, topology, copies, command=other, strategy=args.strategy)
            print(json.dumps({"checkout": args.against, **rounded(baseline)}), flush=True)
        row = run(args, topology, copies, strategy=args.strategy)
        baseline = baseline or row
        ratios = {f"{key}, ratio": row[key] / baseline[key] for key in ("work, median s", "CPU s a slot")}
        print(json.dumps(rounded({**row, **ratios})), flush=True)


def rounded(row):
    return {key: round(float(value), 3) for key, value in row.items()}


if __name__ == "__main__":
    main()
