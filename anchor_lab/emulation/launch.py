"""Runs an experiment in network, process and mount namespaces of its own, so that nothing can be left behind."""

from __future__ import annotations

import ctypes
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory
from anchor_lab.emulation import experiment as files
from anchor_lab.emulation.experiment import Experiment
from mininet_topos import system_mininet
from mininet_topos.namespaces import LabError

_PACKAGES = {
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "nft": "nftables",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "tc": "iproute2",
    "unshare": "util-linux",
}
UNSHARE = ("unshare", "--net", "--pid", "--mount", "--fork", "--kill-child", "--mount-proc")
_PR_SET_PDEATHSIG = 1
_FILES_AT_LEAST, _FILES_PER_NODE = 128, 4  # Mininet holds a terminal for each node, and Open vSwitch its sockets.


def environment() -> dict[str, str]:
    """`sudo env PATH=...` is the usual way to reach a virtual environment, and it loses the sbin folders."""
    return {**os.environ, "PATH": os.environ.get("PATH", os.defpath) + ":/usr/local/sbin:/usr/sbin:/sbin"}


def check_machine(capture: bool = False) -> None:
    """Raise InputError, with the cure, unless this process can build a lab."""
    needed = {**_PACKAGES, **({"dumpcap": "tshark"} if capture else {})}
    missing = {name: package for name, package in needed.items() if not shutil.which(name, path=environment()["PATH"])}
    if system_mininet.find() is None:
        missing["Mininet's Python module"] = "mininet"
    if missing:
        packages = " ".join(sorted(set(missing.values())))
        raise InputError(f"cannot find {', '.join(missing)}: run `sudo apt install {packages}`")
    if os.geteuid():
        raise InputError(
            f"Mininet needs root: run `sudo {sys.executable} -m anchorctl emulate ...`, "
            "or try `anchorctl demo`, which needs none"
        )
    tried = subprocess.run([*UNSHARE, "true"], capture_output=True, text=True, env=environment())
    if tried.returncode or not os.path.exists("/dev/net/tun"):
        cause = tried.stderr.strip() or "there is no /dev/net/tun"
        raise InputError(f"this machine cannot hold the lab ({cause}): start a container with --privileged")


def check_open_files(inventory: Inventory) -> None:
    """The lab raises its soft limit by itself, but not the hard one."""
    nodes = len(inventory.switches) + len(inventory.gnbs) + len(inventory.upfs)
    needed = _FILES_AT_LEAST + _FILES_PER_NODE * nodes
    if 0 <= (limit := resource.getrlimit(resource.RLIMIT_NOFILE)[1]) < needed:
        raise InputError(
            f"this network needs {needed} open files, and the limit is {limit}: run `ulimit -n {needed}` first"
        )


def launch(experiment: Experiment, folder: Path, api_port: int = 0) -> dict[str, Any]:
    """Run the traffic saved in `folder`, and return the report. Meanwhile REST answers on the host's loopback."""
    files.save(folder / "experiment.pickle", [experiment])
    report = folder / "report.pickle"
    report.unlink(missing_ok=True)
    with listen_for_rest(api_port) as listener:
        words = ["-m", "anchor_lab.emulation", str(folder), str(listener.fileno())]
        status = run_in_namespaces(words, listener, experiment.cli, 2)
    outcome = next(files.load(report), None) if report.exists() else None
    if not isinstance(outcome, dict):
        raise LabError(outcome or f"the lab ended with status {status}: run again with --logs DIR to see why")
    return outcome


def listen_for_rest(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(f"cannot listen on port {port} ({error.strerror}): choose another --wsapi-port") from None


def run_in_namespaces(words: list[str], listener: socket.socket, prompts: bool, stdout: int | None) -> int:
    """Run Python with these arguments, hand it the listener, and return its exit status."""
    prctl = ctypes.CDLL(None).prctl
    lab = subprocess.Popen(
        [*UNSHARE, sys.executable, *words],
        stdin=None if prompts else subprocess.DEVNULL,
        stdout=stdout,
        env=environment(),
        pass_fds=[listener.fileno()],
        preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
    )
    listener.close()
    _wait(lab, prompts)
    return lab.returncode


def _wait(lab: subprocess.Popen[bytes], cli: bool) -> None:
    """At Mininet's prompt Ctrl-C belongs to Mininet. Otherwise it ends the lab, as do SIGTERM and SIGHUP."""
    handlers: dict[int, Any] = {signal.SIGTERM: _leave, signal.SIGHUP: _leave}
    handlers[signal.SIGINT] = signal.SIG_IGN if cli else signal.default_int_handler
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        lab.wait()
    finally:
        if lab.poll() is None:
            # The kernel kills a namespace's processes with its first one, and `unshare` returns when all are gone.
            children = Path(f"/proc/{lab.pid}/task/{lab.pid}/children")
            for pid in (children.read_text().split() if children.exists() else []) or [str(lab.pid)]:
                os.kill(int(pid), signal.SIGKILL)
            lab.wait()
        for number, handler in before.items():
            signal.signal(number, handler)


def _leave(number: int, _: object) -> None:
    raise SystemExit(128 + number)
