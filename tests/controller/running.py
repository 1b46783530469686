"""A real controller process, with embedded switches and anchors, on free loopback ports."""

import http.client
import json
import socket
import subprocess
import sys
import time

from anchor_core.network.inventory_file import inventory_document
from anchor_core.network.numbering import lab_inventory
from anchor_core.topology import Topology
from anchor_lab.embedded.network import EmbeddedNetwork


def line(stations=5):
    """Stations s0, s1, … in a row, 400 m apart. The core is in the middle."""
    links = [(i, i + 1, 1.0) for i in range(stations - 1)]
    return Topology([f"s{i}" for i in range(stations)], links, xy=[(400.0 * i, 0.0) for i in range(stations)])


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return result


def session(number, cell):
    ip = f"10.{64 + number // 64_000}.{number // 250 % 256}.{number % 250 + 1}"
    return {"ip": ip, "teid": number + 1, "gnb_teid": 1, "cell": cell}


class Running:
    """`with Running(tmp_path, anchors=2) as controller:`. Keywords are options of [anchor]."""

    def __init__(self, folder, topology=None, inventory=None, command=None, ryu=None, **options):
        self.folder, self.topology = folder, topology or line()
        topology = self.topology
        self.network = EmbeddedNetwork(inventory or lab_inventory(topology.ids, topology.links, topology.core_index))
        (folder / "topology.json").write_text(json.dumps(topology.to_node_link()))
        (folder / "inventory.json").write_text(json.dumps(inventory_document(self.network.inventory)))
        self.port, self.openflow_port, self.pfcp_port = free_port(), free_port(), free_port(socket.SOCK_DGRAM)
        self.url, self.config, self.log = f"http://127.0.0.1:{self.port}", folder / "anchor.conf", folder / "log"
        self.ryu = {"wsapi_port": self.port, "ofp_tcp_listen_port": self.openflow_port, "ofp_listen_host": "127.0.0.1"}
        self.ryu.update(ryu or {})
        files = {"topology": "topology.json", "inventory": "inventory.json", "state_dir": "state"}
        quick = {
            "anchors": 2,
            "slot_seconds": 0.5,
            "drain_seconds": 0.05,
            "heartbeat_misses": 30,
            "predictor": "velocity",
        }
        self.options = {**files, **quick, "pfcp_port": self.pfcp_port, **options}
        self.command = [*(command or [sys.executable, "-m", "anchorctl", "run"]), "--config-file", str(self.config)]
        self.process = None
        self.write_config()

    def write_config(self):
        sections = {"DEFAULT": self.ryu, "anchor": self.options}
        lines = [[f"[{name}]", *(f"{key} = {value}" for key, value in part.items())] for name, part in sections.items()]
        self.config.write_text("\n".join(lines[0] + lines[1]) + "\n")

    def start(self, **popen):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, **popen)
        until(self._listens, 60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        try:
            self.start()
            self.network.connect("127.0.0.1", self.openflow_port)
            if "api_cert" not in self.options:
                until(lambda: self.call("GET", "/readyz")[0] == 200)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        self.network.close()
        print(self.log.read_text())

    def call(self, method, path, body=None, headers=None):
        """The status, and the body: parsed if it is JSON. A `body` of bytes is sent as it is."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        try:
            connection.request(method, path, data, {"Content-Type": "application/json", **(headers or {})})
            response = connection.getresponse()
            text = response.read()
        finally:
            connection.close()
        return response.status, json.loads(text) if text and "json" in response.getheader("Content-Type", "") else text

    def get(self, path):
        status, body = self.call("GET", path)
        assert status == 200, body
        return body

    def anchors_of_ues(self):
        return {item["ue"]: item["anchor"] for item in self.get("/v1/assignments?limit=100000")["assignments"]}

    def wait_for_openflow(self):
        until(lambda: self._listens(self.openflow_port))

    def _listens(self, port=None):
        assert self.process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port or self.port)) == 0
