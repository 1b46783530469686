"""The operator's own start and stop commands. Values become arguments, and never pass through a shell."""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory, Upf
from ryu_apps.configuration.config import Config
from ryu_apps.orchestrators import Orchestrator, OrchestratorError, placeholders

_SHELLS = ("sh", "bash", "dash", "zsh", "su")
_SHELL_SYNTAX = re.compile(r"""[\x00-\x1f$`\\"';&|<>()*?]""")


class Command(Orchestrator):
    def __init__(self, start: str, stop: str, timeout: float) -> None:
        self._start, self._stop = _words("start_command", start), _words("stop_command", stop)
        self._timeout = timeout

    def start(self, upf: Upf) -> None:
        self._run(self._start, upf)

    def stop(self, upf: Upf) -> None:
        self._run(self._stop, upf)

    def _run(self, template: list[str], upf: Upf) -> None:
        words = [placeholders.filled(word, upf) for word in template]
        # A file, not a pipe: a UPF that the command leaves running would hold a pipe open. Its own session keeps
        # our Ctrl-C from it.
        with tempfile.TemporaryFile() as output:
            process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
            )
            try:
                status = process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                raise OrchestratorError(f"`{shlex.join(words)}` did not return within {self._timeout:g} s") from None
            if status:
                output.seek(max(output.tell() - 300, 0))
                said = " ".join(output.read(300).decode(errors="replace").split())
                raise OrchestratorError(f"`{shlex.join(words)}` ended with status {status}: {said}")


def _words(option: str, line: str) -> list[str]:
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if not words:
        raise InputError(f"the command orchestrator needs {option}")
    placeholders.check(line, option)
    for word in re.sub(r"""'[^']*'|"[^"]*"|\\.""", "quoted", line).split():
        if word in ("&&", "||", "|", ";", "&", ">", ">>", "<", "2>&1"):
            raise InputError(f"{option}: no shell runs this, so `{word}` would be an argument: call a script")
    if not placeholders.PLACEHOLDER.search(words[0]) and not shutil.which(words[0]):
        raise InputError(f"{option}: the program {words[0]} is not found or not executable; give its full path")
    return words


def _check_sites(option: str, line: str, inventory: Inventory) -> None:
    """`ssh` and `sh -c` do hand their words to a shell, where a station's name from a map could run as a command."""
    words = shlex.split(line)
    programs = {os.path.basename(word) for word in words}
    has_script = any(re.fullmatch(r"-\w*c", word) for word in words) and not programs.isdisjoint(_SHELLS)
    reaches_shell = "ssh" in programs or (has_script and any("{site}" in word != "{site}" for word in words))
    for upf in inventory.upfs if reaches_shell and "{site}" in line else ():
        if _SHELL_SYNTAX.search(upf.site):
            raise InputError(
                f"{option}: a shell would misread the site {upf.site!r}: use {{address}}, or rename the station"
            )


def create(config: Config, inventory: Inventory) -> Command:
    app = config.app
    command = Command(app.start_command, app.stop_command, config.control.start_timeout_seconds)
    _check_sites("start_command", app.start_command, inventory)
    _check_sites("stop_command", app.stop_command, inventory)
    return command
