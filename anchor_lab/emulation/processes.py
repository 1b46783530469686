"""Starts a lab's programs with a log each, and waits for them."""

from __future__ import annotations

import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mininet_topos.namespaces import LabError, call


def spawn(log: Path, *command: str | Path, **options: Any) -> subprocess.Popen[bytes]:
    """The program gets a process group of its own, out of reach of a Ctrl-C at the lab's prompt."""
    with log.open("a") as out:
        return subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=out, stderr=out, preexec_fn=os.setpgrp, **options
        )


def wait_for(what: str, condition: Callable[[], object], seconds: float = 60, log: Path | None = None) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            why = last_words(log) if log else "run again with --logs DIR to see why"
            raise LabError(f"waited {seconds:.0f} s in vain for {what}: {why}")
        time.sleep(0.05)


def wait_for_words(log: Path, words: str) -> None:
    wait_for(f"{log.stem} to say {words!r}", lambda: words in log.read_text(errors="replace"), log=log)


def last_words(log: Path) -> str:
    return " / ".join(log.read_text(errors="replace").strip().splitlines()[-3:]) or "it left no message"


def use_open_vswitch_in(folder: Path) -> None:
    os.environ.update({f"OVS_{kind}DIR": str(folder) for kind in ("RUN", "LOG", "DB", "SYSCONF")})


def start_ovsdb(folder: Path, log: Path) -> subprocess.Popen[bytes]:
    """Starts a private database for Open vSwitch, which every later `ovs-*` command then uses."""
    use_open_vswitch_in(folder)
    call("ovsdb-tool", "create", str(folder / "conf.db"))
    server = spawn(log, "ovsdb-server", folder / "conf.db", "--remote=punix:db.sock", "-vsyslog:off")
    wait_for("ovsdb-server", (folder / "db.sock").exists, log=log)
    call("ovs-vsctl", "--no-wait", "--retry", "init")
    return server
