"""The controller as a process: its log, its watchdog, and files that are far too large."""

import re
import resource
import signal
import socket
import sys

import pytest

from anchor_core.topology import Topology
from anchorctl.terminal.output import table
from tests.controller.running import Running, until

FORGED = "west\n2031-01-01 00:00:00,000 CRITICAL forged\x1b[2J\u2028!"
SPINS = (
    "import signal; from ryu_apps.process import launcher; from anchorctl.cli import main\n"
    "def spin(*_):\n"
    "    print('spinning', flush=True)\n"
    "    while True: pass\n"
    "launcher._STOP_SECONDS = 1; signal.signal(signal.SIGUSR1, spin); main()"
)


def test_a_name_with_a_line_break_forges_no_line(tmp_path, command):
    topology = Topology([FORGED, "middle", "east"], [(0, 1, 1.0), (1, 2, 1.0)], xy=[(0, 0), (400, 0), (800, 0)])
    with Running(tmp_path, topology, command=command, anchors=1) as controller:
        controller.network.process.kill()
        until(lambda: "forged" in controller.log.read_text())
        log = controller.log.read_text()
    assert "west\\n2031" in log and not re.search("^2031|\x1b|\u2028", log, re.MULTILINE)
    assert table([(FORGED, 1)]).isprintable()


def test_systemd_hears_that_the_controller_is_alive(tmp_path, command, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")  # Linux chooses a name in the abstract namespace.
        systemd.settimeout(10)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + systemd.getsockname()[1:].decode())
        monkeypatch.setenv("WATCHDOG_USEC", "400000")
        with Running(tmp_path, command=command):
            assert [systemd.recv(100) for _ in range(3)] == [b"READY=1\nWATCHDOG=1"] * 3


def test_a_hung_event_loop_stops_the_watchdogs_beats_and_still_obeys_sigterm(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(0.5)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + systemd.getsockname()[1:].decode())
        monkeypatch.setenv("WATCHDOG_USEC", "400000")
        with Running(tmp_path, command=[sys.executable, "-c", SPINS, "run"]) as controller:
            controller.process.send_signal(signal.SIGUSR1)
            until(lambda: "spinning" in controller.log.read_text())
            with pytest.raises(socket.timeout):
                for _ in range(1000):
                    systemd.recv(100)
            controller.process.terminate()
            assert controller.process.wait(30) == -signal.SIGALRM


@pytest.mark.parametrize("name", ["inventory.yaml", "anchor.conf", "token"])
def test_a_file_of_300_mb_is_refused_without_being_read(anchorctl, example, name):
    (example / "token").write_text("key")
    with (example / name).open("ab") as file:
        file.truncate(300_000_000)
    words = ("check", "--offline", "--config-file", example / "anchor.conf", "--token-file", example / "token")
    done = anchorctl(*words, status=2, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (290 << 20,) * 2))
    assert f"{name} is larger than" in done.stderr


ALIASES = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)) + "version: *a12"


@pytest.mark.parametrize(
    ("content", "said"),
    [("[" + "[]," * 3_000_000, "values"), ("a: b\n" * 600_000, "must be valid JSON"), (ALIASES, "unknown key")],
    ids=["empty lists", "long YAML", "aliases"],
)
def test_a_small_inventory_that_would_swell_is_refused_too(anchorctl, example, content, said):
    (example / "inventory.yaml").write_text(content)
    words = ("check", "--offline", "--config-file", example / "anchor.conf")
    assert said in anchorctl(*words, status=2, timeout=60).stderr
