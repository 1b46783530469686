"""Establishments a second through the controller, with its store on, against talking to the lab's UPF directly.

With --etcd, also on three etcd nodes, against SQLite. `pfcp_rate` is raised from its default to 50,000.
"""

import contextlib
import socket
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, pack
from tests.controller.etcd_nodes import EtcdNodes
from tests.controller.running import Running

SESSIONS, IN_FLIGHT = 20_000, 64
SMF, N3, GNB = "127.0.0.9", bytes([10, 200, 0, 1]), bytes([10, 200, 1, 1])


def establishment(number):
    address = (0x0A400000 + number).to_bytes(4, "big")
    usage = [(Ie.URR_ID, values.octets(1, 4)), (Ie.VOLUME_THRESHOLD, values.volumes([10**8]))]
    rules = [*templates.session_rules(address, number, N3, number, GNB), (Ie.CREATE_URR, pack(usage))]
    ies = [values.node_id(SMF), values.f_seid(number, socket.inet_aton(SMF)), *rules, (Ie.PDN_TYPE, b"\1")]
    return Message(Msg.ESTABLISHMENT, number, 0, pack(ies)).encode()


def rate(endpoint):
    waiting = [establishment(number) for number in range(SESSIONS, 0, -1)]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as smf:
        smf.bind((SMF, 0))
        smf.connect(endpoint)
        smf.settimeout(10)
        hello = [values.node_id(SMF), (Ie.RECOVERY_TIME_STAMP, bytes(4))]
        smf.send(Message(Msg.ASSOCIATION_SETUP, 0, None, pack(hello)).encode())
        smf.recv(2048)
        began = time.perf_counter()
        for _ in range(IN_FLIGHT):
            smf.send(waiting.pop())
        for _ in range(SESSIONS):
            while (response := decode(smf.recv(2048))[0]).type != Msg.ESTABLISHMENT + 1:
                pass  # The controller's heartbeat.
            if values.read_cause(response.ies()) != 1:
                raise SystemExit("a session was refused")
            if waiting:
                smf.send(waiting.pop())
        return SESSIONS / (time.perf_counter() - began)


def measure(way):
    with contextlib.ExitStack() as stack:
        folder, store = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        stack.enter_context(contextlib.redirect_stdout(None))
        if way == "etcd":
            nodes = stack.enter_context(EtcdNodes(folder, 3))
            nodes.client()
            store = {"state_dir": "", "etcd": ",".join(nodes.urls)}
        running = Running(folder, pfcp_rate=50_000, strategy="centralized", slot_seconds=5, **store)
        controller = stack.enter_context(running)
        upf = controller.network.inventory.upfs[0].pfcp
        return rate(upf if way == "direct" else ("127.0.0.1", controller.pfcp_port))


def main():
    direct, proxied = measure("direct"), measure("sqlite")
    print(f"direct {direct:.0f}/s, through the controller {proxied:.0f}/s: {proxied / direct:.2f} of direct")
    if "--etcd" in sys.argv:
        on_etcd = measure("etcd")
        print(f"on etcd {on_etcd:.0f}/s: {on_etcd / proxied:.2f} of SQLite")


if __name__ == "__main__":
    main()
