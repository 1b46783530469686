"""The first process in the lab's namespaces. When it ends, the kernel ends all the others."""

from __future__ import annotations

import contextlib
import errno
import os
import resource
import signal
import socket
import sys
import threading
import traceback
from pathlib import Path
from typing import Any, NoReturn

from anchor_lab.emulation import experiment as files
from mininet_topos.namespaces import LabError


def _trace(error: BaseException | None) -> str:
    return "".join(traceback.format_exception(type(error), error, error.__traceback__)) if error else ""


def main(folder: Path, listener: int) -> NoReturn:
    if os.getpid() != 1:
        sys.exit("this module only runs in namespaces of its own: use `anchorctl emulate`")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if worker := os.fork():
        while (ended := os.wait())[0] != worker:  # Anchors outlive the commands that start them.
            pass
        os._exit(os.waitstatus_to_exitcode(ended[1]) % 256)

    spare = os.open(os.devnull, os.O_RDONLY)  # So that the report can be written when no other file can be opened.

    def finish(outcome: Any) -> NoReturn:
        with contextlib.suppress(OSError):
            os.close(spare)
        files.save(folder / "report.pickle", [outcome])
        os._exit(0)

    def fail(error: BaseException | None) -> NoReturn:
        if isinstance(error, OSError) and error.errno == errno.EMFILE:
            finish(f"the lab has used up its {most_files} open files: raise the limit with `ulimit -n`")
        finish(str(error) if isinstance(error, LabError) else _trace(error))

    most_files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65536)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    from anchor_lab.emulation.run import run

    threading.excepthook = lambda failure: fail(failure.exc_value)
    os.set_inheritable(listener, False)
    try:
        finish(run(next(files.load(folder / "experiment.pickle")), folder, socket.socket(fileno=listener)))
    except Exception as error:
        fail(error)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
