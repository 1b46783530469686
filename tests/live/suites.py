"""Open5GS's own test suites, run with its own UPF or through the controller."""

import contextlib
import os
import re
import signal
import threading
import time

from anchor_lab.emulation.processes import spawn
from anchor_lab.live import builds, core
from anchor_lab.live.machines import device_octets
from mininet_topos.namespaces import LabError, inside, ip
from tests.live.n4_capture import N4Capture, oddities
from tests.live.network import EDGE_SITES, Network

SETTINGS = {
    "registration": "sample.yaml",
    "handover": "sample.yaml",
    "vonr": "vonr.yaml",
    "slice": "slice.yaml",
    "attach": "attach.yaml",
    "volte": "volte.yaml",
}
_GNBS = [("192.168.70.11", "127.0.0.2"), ("192.168.70.13", "127.0.0.3")]  # The suites' source fixes these.
_PATIENCE = 45  # Seconds for one test. A test that misses a message waits for it for ever.


def directly(folder, suite):
    """The suite on its own settings, with the TUN device that Open5GS's manual asks for."""
    ip(["link set lo up", "tuntap add ogstun mode tun", "link set ogstun up"])
    ip(["address add 10.45.0.1/16 dev ogstun", "address add 2001:db8:cafe::1/48 dev ogstun"])
    core.start_database(folder)
    capture = N4Capture(folder)
    tests = _run(suite, builds.open5gs("configs", SETTINGS[suite]), folder)
    return {"tests": tests, "oddities": oddities(capture.finish(), "127.0.0.4")}


def through_the_controller(folder, suite):
    network = Network(folder, _GNBS)
    capture, done = N4Capture(folder), threading.Event()
    mover = threading.Thread(target=_keep_moving, args=(network, done), daemon=True)
    mover.start()
    with inside(network.core):
        core.start_database(folder)
        tests = _run(suite, core.settings_behind_controller(SETTINGS[suite], network.inventory, folder), folder)
    done.set()
    mover.join()
    return {
        "tests": tests,
        "oddities": oddities(capture.finish(), core.SMF),
        "relocations": network.status()["relocations"],
        "uplink octets at the edge": sum(device_octets(network.sites[site], "ogstun")[0] for site in EDGE_SITES),
    }


def _keep_moving(network, done):
    """Most of the suites' sessions last less than a slot, so no plan would move them. Pins do it at once."""
    while not done.wait(0.02):
        with contextlib.suppress(LabError):  # The UE has left meanwhile.
            for assignment in network.assignments().values():
                if assignment["state"] != "moving":
                    network.move_on(assignment)


def _run(suite, settings, folder):
    """Whether each test passed. After one that hangs or aborts, the rest run in a new process."""
    passed = {}
    while True:
        log = folder / f"{suite}-{len(passed)}.log"
        command = [builds.open5gs("tests", suite, suite), "-q", "-c", settings, *(["-x", *passed] if passed else [])]
        process = spawn(log, *command, env=builds.environment())
        results, deadline = {}, time.monotonic() + _PATIENCE
        while process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.5)
            if len(now := _results(log)) > len(results):
                results, deadline = now, time.monotonic() + _PATIENCE
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # The suite's daemons outlive a suite that aborts.
        process.wait()
        results = _results(log)
        passed.update({name: verdict == "SUCCESS" for name, verdict in results.items()})
        if all(results.values()):
            return passed
        time.sleep(1)  # Lets the killed daemons free their ports.


def _results(log):
    """Each test that has begun, and its verdict, which is empty until it ends. The daemons' logs come in between."""
    parts = re.split(r"([\w-]+-test) *:  ", log.read_text(errors="replace"))
    verdicts = (re.search(r"SUCCESS$|FAILED \d+ of \d+$", text, re.MULTILINE) for text in parts[2::2])
    return {name: verdict[0] if verdict else "" for name, verdict in zip(parts[1::2], verdicts)}
