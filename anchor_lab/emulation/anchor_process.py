"""Starts and stops a site's UPF: the lab's start and stop commands. Both are idempotent, and both must be quick.

A running UPF holds a lock on its pid file, so one that has died is never mistaken for a live one.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import signal
import sys
import time

from mininet_topos.namespaces import inside


def start(stem: str) -> None:
    """`stem`.json names the namespace and the command."""
    with open(f"{stem}.json") as file:
        namespace, command = json.load(file)
    with open(f"{stem}.pid", "a") as lock, open(f"{stem}.log", "a") as log, inside(namespace):
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        os.set_inheritable(lock.fileno(), True)
        output = [(os.POSIX_SPAWN_DUP2, log.fileno(), descriptor) for descriptor in (1, 2)]
        lock.truncate(0)
        print("starting", file=log, flush=True)
        lock.write(str(os.posix_spawn(command[0], command, os.environ, file_actions=output, setpgroup=0)))


def running(stem: str) -> int | None:
    """The UPF's process id."""
    with contextlib.suppress(FileNotFoundError), open(f"{stem}.pid") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if pid := lock.read():
                    return int(pid)
                time.sleep(0.005)
    return None


def stop(stem: str) -> None:
    while pid := running(stem):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
        time.sleep(0.005)


if __name__ == "__main__":
    action, folder, address = sys.argv[1:]
    {"start": start, "stop": stop}[action](os.path.join(folder, address))
