"""The controller under test, or a pair of them: its configuration, its process, and its REST API."""

from __future__ import annotations

import contextlib
import http.client
import json
import os
import resource
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from anchor_core.network.inventory import PFCP_PORT
from anchor_core.network.inventory_file import inventory_document
from anchor_lab.emulation.anchors import Anchors
from anchor_lab.emulation.experiment import (
    CLOCK_JUMP_SECONDS,
    CONTROLLER_ADDRESS,
    MONITOR_ADDRESS,
    SABOTAGE,
    SABOTAGE_VARIABLE,
    SMF_ADDRESS,
    Experiment,
    write_config,
)
from anchor_lab.emulation.network import OPENFLOW_PORT, Network
from anchor_lab.emulation.pair_network import ETCD_URLS, HOSTS, INTERFACE
from anchor_lab.emulation.processes import last_words, spawn
from mininet_topos.namespaces import LabError, inside

_PATIENCE_SECONDS, _GLANCE_SECONDS = 120.0, 1.0
UNREACHABLE = (OSError, http.client.HTTPException)


class Controller:
    def __init__(self, experiment: Experiment, network: Network, anchors: Anchors, api_port: int) -> None:
        self._network, self._port = network, api_port
        self._lock = threading.Lock()
        self.events_from_the_future = 0
        folder = network.folder
        (folder / "topology.json").write_text(json.dumps(experiment.topology))
        (folder / "inventory.json").write_text(json.dumps(inventory_document(experiment.inventory), indent=1))
        sections: dict[str, dict[str, Any]] = {
            "DEFAULT": {"wsapi_port": api_port, "ofp_tcp_listen_port": OPENFLOW_PORT},
            "anchor": {
                "topology": folder / "topology.json",
                "inventory": folder / "inventory.json",
                "state_dir": folder / "state",
                "pfcp_host": CONTROLLER_ADDRESS,
                "pfcp_port": PFCP_PORT,
                "smf_peers": [SMF_ADDRESS, MONITOR_ADDRESS],
                "orchestrator": "command",
                "start_command": anchors.command("start"),
                "stop_command": anchors.command("stop"),
                **experiment.settings,
            },
        }
        self._hosts, self._at = HOSTS if network.pair else ("127.0.0.1",), 0
        self._stream: http.client.HTTPConnection | None = None
        if network.pair:
            sections["anchor"].update(state_dir=None, etcd=ETCD_URLS, n4_interface=INTERFACE, allow_open_api=True)
        if experiment.application:  # It runs on the sites, which reach us by N4.
            sections["DEFAULT"]["wsapi_host"] = "0.0.0.0"
            sections["anchor"].update(allow_open_api=True, notify_hosts=experiment.inventory.core.pfcp[0])
        self._sabotage = folder / "sabotage"
        if not set(experiment.faults).isdisjoint(SABOTAGE):
            self._let_saboteur_in(sections["anchor"])
        write_config(folder / "controller.conf", sections)
        self._command = [*experiment.controller_command, "--config-file", str(folder / "controller.conf")]
        self._processes = [self._spawn(number) for number in range(len(self._hosts))]

    @property
    def host(self) -> str:
        """The leader's address."""
        return self._hosts[self._at]

    @property
    def _process(self) -> subprocess.Popen[bytes]:
        return self._processes[self._at]

    def _spawn(self, number: int) -> subprocess.Popen[bytes]:
        command = ["nice", "-n", "-19", *self._command]  # In the field it would not share its cores with a network.
        if not self._network.pair:
            return spawn(self._log(number), *command)
        flags = [f"--wsapi-host={HOSTS[number]}", f"--ofp-listen-host={HOSTS[number]}"]
        with inside(self._network.pair.machines[number]):
            return spawn(self._log(number), *command, *flags)

    def _log(self, number: int) -> Path:
        return self._network.folder / f"controller{number + 1 if number else ''}.log"

    def kill_and_restart(self) -> None:
        with self._lock:
            self._process.kill()
            self._process.wait()
            self._processes[self._at] = self._spawn(self._at)

    def freeze(self, seconds: float) -> threading.Timer:
        """Returns what thaws it."""
        self._process.send_signal(signal.SIGSTOP)
        thaw = threading.Timer(seconds, self._process.send_signal, [signal.SIGCONT])
        thaw.start()
        return thaw

    def find_leader(self, other_first: bool = False) -> None:
        """Finds a pair's leader. From now on, requests and the event stream go to it."""

        def is_found() -> bool:
            for number in sorted(range(len(self._hosts)), key=lambda number: (number == self._at) == other_first):
                if self._status_at(self._hosts[number]).get("role") == "leader":
                    before, self._at = self._at, number
                    with contextlib.suppress(OSError):
                        if number != before and self._stream and self._stream.sock:
                            self._stream.sock.shutdown(socket.SHUT_RDWR)
                    return True
            self.check()
            return False

        if self._network.pair:
            self._network.wait_for("a controller to lead", is_found, _PATIENCE_SECONDS)

    def all_ready(self) -> bool:
        self.check()
        return all(self._status_at(host).get("ready") for host in self._hosts)

    def _status_at(self, host: str) -> dict[str, Any]:
        status, answer = self._try("GET", "/v1/status", None, host, _GLANCE_SECONDS)
        return dict(json.loads(answer)) if status == 200 else {}

    @contextlib.contextmanager
    def sabotaged(self, fault: str) -> Iterator[None]:
        (self._sabotage / fault).touch()
        yield
        (self._sabotage / fault).unlink()

    def check(self) -> None:
        """Raises if it, or any other process of the lab, has stopped."""
        self._network.check()
        with self._lock:
            for number, process in enumerate(self._processes):
                if process.poll() is not None:
                    raise LabError(f"the controller has stopped: {last_words(self._log(number))}")

    def limit_files(self, octets: int) -> None:
        """A write beyond this fails, as on a full disk."""
        resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (octets, resource.RLIM_INFINITY))

    def call(self, method: str, path: str, body: Any = None) -> Any:
        """Every request that the lab makes is idempotent, so it is repeated until the controller has answered it."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            status, answer = self._try(method, path, body, self.host, _PATIENCE_SECONDS)
            if status in (200, 201, 204):
                return json.loads(answer or b"{}")
            if status == 404 and method == "GET":
                return None
            self.check()
            if status == 307:
                self.find_leader()
            elif status not in (0, 202, 429, 503, 507) or time.monotonic() > deadline:
                raise LabError(f"the controller answered {method} {path} with {status or 'silence'}: {answer.decode()}")
            time.sleep(0.05)

    def status(self) -> dict[str, Any]:
        return dict(self.call("GET", "/v1/status"))

    def anchors(self) -> list[dict[str, Any]]:
        return list(self.call("GET", "/v1/anchors")["anchors"])

    def assignments(self) -> dict[str, dict[str, Any]]:
        found, after = {}, ""
        while True:
            page = self.call("GET", f"/v1/assignments?limit=5000{after}")
            found.update({item["ue"]: item for item in page["assignments"]})
            if not page["next"]:
                return found
            after = f"&after={quote(page['next'], safe='')}"

    def assignment(self, ue: str) -> dict[str, Any]:
        return dict(self.call("GET", f"/v1/assignments/{quote(ue, safe='')}") or {})

    def events(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Endless. Each new connection begins with the event `connected`, as others may have been missed."""
        while True:
            self.find_leader()  # A standby lags behind.
            connection = self._stream = http.client.HTTPConnection(self.host, self._port)
            try:
                connection.request("GET", "/v1/events")
                stream, name = connection.getresponse(), ""
                if stream.status == 200:
                    yield "connected", {"time": time.time()}
                for line in stream:
                    if line.startswith(b"event:"):
                        name = line[6:].decode().strip()
                        if name == "reset" and self._network.pair:  # Its role has changed.
                            break
                    elif line.startswith(b"data:") and line.endswith(b"\n"):
                        event = json.loads(line[5:])
                        jumped = event["time"] - time.time() > CLOCK_JUMP_SECONDS / 2
                        self.events_from_the_future += jumped
                        yield name, {**event, "time": event["time"] - CLOCK_JUMP_SECONDS * jumped}
            except UNREACHABLE:
                pass
            finally:
                connection.close()
            time.sleep(0.05)

    def _let_saboteur_in(self, settings: dict[str, Any]) -> None:
        self._sabotage.mkdir()
        (self._sabotage / "predictor.json").write_text(json.dumps([settings["predictor"], settings.pop("model")]))
        os.environ[SABOTAGE_VARIABLE] = str(self._sabotage)
        settings["predictor"] = "anchor_lab.emulation.saboteur:predict"

    def _try(self, method: str, path: str, body: Any, host: str, timeout: float) -> tuple[int, bytes]:
        connection = http.client.HTTPConnection(host, self._port, timeout=timeout)
        try:
            data = None if body is None else json.dumps(body, separators=(",", ":")).encode()
            connection.request(method, path, data, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read()
        except UNREACHABLE:
            return 0, b""
        finally:
            connection.close()
