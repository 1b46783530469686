"""Starting programs with a log each, and waiting for them."""

from __future__ import annotations

import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mininet_topos.namespaces import LabError


def spawn(log: Path, *command: str | Path, **options: Any) -> subprocess.Popen[bytes]:
    """In a process group of its own, out of reach of a Ctrl-C at the prompt."""
    with log.open("a") as out:
        return subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=out, stderr=out, start_new_session=True, **options
        )


def wait_for(what: str, condition: Callable[[], object], seconds: float = 60, log: Path | None = None) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            said = " / ".join(log.read_text(errors="replace").splitlines()[-3:]) if log else ""
            raise LabError(
                f"waited {seconds:.0f} s in vain for {what}: {said or 'run again with --logs DIR to see why'}"
            )
        time.sleep(0.02)


def wait_for_words(log: Path, words: str) -> None:
    wait_for(f"{log.stem} to say {words!r}", lambda: words in log.read_text(errors="replace"), log=log)
