"""The controller's resident memory over 4,000 slots, in which 120,000 vehicles come, drive and go, 1,000 at a time."""

import contextlib
import itertools
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from tests.controller.running import Running, line, session

SLOTS, SLOT_SECONDS, PRESENT, ARRIVALS, STATIONS = 4000, 0.1, 1000, 30, 20


def drive(controller, step):
    """Every vehicle passes a station in ten slots, and none has a name, a TEID or an address that was seen before."""
    newest = (step + 1) * ARRIVALS
    present = range(max(newest - PRESENT, 0), newest)
    metres = {car: (car * 137 + step * 40) % (400 * (STATIONS - 1)) for car in present}
    changed = [car for car in present if car >= newest - ARRIVALS or (metres[car] + 200) % 400 < 40]
    ues = [{"ue": f"car{car}", **session(car, f"s{(metres[car] + 200) // 400}")} for car in changed]
    gone = [f"car{car}" for car in range(max(present.start - ARRIVALS, 0), present.start)]
    assert controller.call("POST", "/v1/ues", {"ues": ues, "delete": gone})[0] == 200
    positions = [{"ue": f"car{car}", "x": x, "y": 0} for car, x in metres.items()]
    controller.call("POST", "/v1/positions", {"positions": positions})


def main():
    samples = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(None):  # noqa: SIM117
        with Running(Path(folder), line(STATIONS), anchors=4, slot_seconds=SLOT_SECONDS, pfcp_rate=50_000) as running:
            began = time.monotonic()
            for step in itertools.count():
                time.sleep(max(began + step * SLOT_SECONDS - time.monotonic(), 0))
                drive(running, step)
                status = running.get("/v1/status")
                pages = int(Path(f"/proc/{running.process.pid}/statm").read_text().split()[1])
                if status["slot"] >= 250:
                    samples.setdefault(status["slot"] // 250 * 250, pages * 4096 / 1e6)
                if status["slot"] >= SLOTS:
                    break
    for slot, megabytes in samples.items():
        print(f"slot {slot:4}: {megabytes:5.1f} MB, {megabytes / samples[SLOTS // 2]:.3f} of half way")
    print(f"{(step + 1) * ARRIVALS} vehicles, relocations: {status['relocations']}, slots: {status['slot_failures']}")


if __name__ == "__main__":
    main()
