"""The live map's frames a second, against a blank page's in the same browser while the same demo runs.

    python benchmarks/map_frames.py [UES]

It needs Chromium and Playwright. The map is measured as it rests, and while it is panned in every frame.
"""

from __future__ import annotations

import re
import shutil
import signal
import subprocess
import sys

from playwright.sync_api import sync_playwright

SECONDS = 15
FREE_PORTS = ["--wsapi-port", "0", "--ofp-tcp-listen-port", "0", "--pfcp-port", "0"]
FRAMES = """async ([seconds, pan]) => {
  let frames = 0;
  for (const end = performance.now() + 1000 * seconds; performance.now() < end; frames++) {
    const key = frames % 2 ? "ArrowLeft" : "ArrowRight";
    if (pan) document.querySelector("#map").dispatchEvent(new KeyboardEvent("keydown", { key }));
    await new Promise(requestAnimationFrame);
  }
  return frames / seconds;
}"""


def measure(url: str) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(url)
        page.wait_for_selector("#charts .hover >> nth=5", timeout=120_000)  # The sixth slot: all UEs are placed.
        rates = {name: page.evaluate(FRAMES, [SECONDS, name == "panned"]) for name in ("at rest", "panned")}
        page.goto("about:blank")
        blank = page.evaluate(FRAMES, [SECONDS, False])
    for name, rate in rates.items():
        print(f"{name}: {rate:.0f} frames a second, {rate / blank:.2f} of a blank page's {blank:.0f}")


def main() -> None:
    command = [sys.executable, "-m", "anchorctl", "demo", "--ues", (sys.argv[1:] or ["10500"])[0], *FREE_PORTS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as demo:
        assert demo.stdout
        try:
            measure(next(found[0] for line in demo.stdout if (found := re.search(r"http://127\.0\.0\.1:\d+", line))))
        finally:
            demo.send_signal(signal.SIGINT)
            demo.communicate()


if __name__ == "__main__":
    main()
