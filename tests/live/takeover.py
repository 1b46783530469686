"""A pair of controllers on etcd, whose leader is killed in the midst of moving every UE."""

import sys
import time
from collections import Counter

from anchor_lab.emulation.processes import spawn
from anchor_lab.live import core
from anchor_lab.live.machines import CONTROLLER
from tests.controller.etcd_nodes import EtcdNodes
from tests.controller.running import until
from tests.live.n4_capture import ASSOCIATION_REQUEST, N4Capture, billed
from tests.live.network import Network
from tests.live.outages import first_attach
from tests.live.paging import page
from tests.live.relocations import move_all
from tests.live.traffic import DataNetwork, Pings

_LEADER, _STANDBY = "127.0.0.1", "127.0.0.2"


class _Pair(Network):
    """Both share a machine, and so the N4 address, at which only the leader listens."""

    def set_up_switch(self, name, *flags):
        super().set_up_switch(name, f"--controller={_LEADER},{_STANDBY}", *flags)

    def start_controller(self):
        nodes = EtcdNodes(self.folder, 3)
        nodes.client()
        shared = (
            (self.folder / "anchor.conf").read_text().replace("state_dir = state", f"etcd = {','.join(nodes.urls)}")
        )
        self._processes = []
        for address in (_LEADER, _STANDBY):
            config = self.folder / f"{address}.conf"
            config.write_text(
                f"[DEFAULT]\nofp_listen_host = {address}\nwsapi_host = {address}\n{shared[shared.index('[anchor]') :]}"
            )
            command = [sys.executable, "-m", "anchorctl", "run", "--config-file", config]
            self._processes.append(spawn(self.folder / f"controller-{address}.log", *command))
            self.url = f"http://{address}:8080"
            until(lambda: self.status().get("ready"), 120)
        self.url = f"http://{_LEADER}:8080"

    def kill_controller(self):
        self._processes[0].kill()
        self.url = f"http://{_STANDBY}:8080"


def run(folder, count):
    network = _Pair(folder)
    capture, data_network = N4Capture(folder), DataNetwork(network)
    *ues, newcomer = network.start_ues(int(count) + 1)
    for ue in ues:
        ue.attach()
    move_all(network)
    pings = Pings(ues)
    targets = {name: network.move_on(assignment) for name, assignment in network.assignments().items()}
    network.kill_controller()
    killed_at = time.time()
    newcomer.switch_on()
    report = {"first attach": first_attach(newcomer)}
    until(lambda: (status := network.status()).get("role") == "leader" and status["settled"])
    now = network.assignments()
    report["moves finished"] = sum(now[name]["anchor"] == site for name, site in targets.items())
    move_all(network)
    pings.finish()
    report["pings"] = {"sent": pings.sent * len(ues), "lost": pings.lost()}
    ues.append(newcomer)
    network.send_to_idle(ues)
    report["paged"] = len(page(network, ues, data_network))
    time.sleep(1)
    report["carried"] = {ue.address: ue.octets()[0] for ue in ues}
    report["left behind"] = network.switch_all_off(ues)
    messages = capture.finish()
    report["billed"] = {address: sum(reports) for address, reports in billed(messages, core.SMF).items()}
    since = [message for message in messages if message.time > killed_at]
    report["association requests"] = Counter(each.source for each in since if each.type == ASSOCIATION_REQUEST)
    sent = [killed_at, *(message.time for message in since if message.source == CONTROLLER)]
    report["seconds of silence"] = round(max(b - a for a, b in zip(sent, sent[1:]) if a < killed_at + 0.1), 2)
    return report
