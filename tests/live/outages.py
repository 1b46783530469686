"""The controller is killed, and stays away while UEs send, wake and attach."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from anchor_lab.live.machines import CONTROLLER
from tests.controller.running import until
from tests.live.n4_capture import ASSOCIATION_REQUEST, N4Capture
from tests.live.network import EDGE_SITES, Network
from tests.live.traffic import DataNetwork, Pings, arrives

_RECOVERY_SECONDS = 45  # Longer than the timers after which a UE asks again: T3517 is 15 s, and T3580 is 16 s.


def run(folder, seconds):
    network = Network(folder)
    capture, data_network = N4Capture(folder), DataNetwork(network)
    ues = busy, waking, called, early, first = network.start_ues(5)
    for ue in (waking, called):
        ue.attach()
    until(lambda: all(item["anchor"] in EDGE_SITES for item in network.assignments().values()))
    network.send_to_idle([waking, called])
    busy.attach()
    until(lambda: network.assignments()[busy.name]["anchor"] in EDGE_SITES and network.status()["settled"])
    pings = Pings([busy])

    network.kill_controller()
    killed_at = time.time()
    wakes = Pings([waking])
    data_network.call(called).close()
    early.switch_on()
    time.sleep(float(seconds))
    network.start_controller()

    first.switch_on()
    report = {"first attach": first_attach(first)}
    with ThreadPoolExecutor() as pool:
        report["wake"], report["page"] = pool.map(lambda ue: _fate(network, ue, data_network), (waking, called))
    for flow in (pings, wakes):
        flow.finish()
    report["pings"] = {"sent": pings.sent, "lost": pings.lost()}
    report["left behind"] = network.switch_all_off(ues)
    since = [message for message in capture.finish() if message.source == CONTROLLER and message.time > killed_at]
    report["seconds of silence"] = round(since[0].time - killed_at, 1)  # The outage, and the new process's start.
    asked = Counter(message.destination for message in since if message.type == ASSOCIATION_REQUEST)
    report["association requests"] = {upf.site: asked[upf.pfcp[0]] for upf in network.upfs}
    return report


def first_attach(ue):
    """Whether the UE's very first request for a session gave it one that carries traffic."""
    until(lambda: ue.has_session() or ue.said("Establishment Reject|not forwarded|T3580|Retransmitting"), 60)
    if not ue.has_session():
        return False
    pings = Pings([ue])
    time.sleep(1)
    pings.finish()
    return not pings.lost()


def _fate(network, ue, data_network):
    deadline = time.monotonic() + _RECOVERY_SECONDS
    while True:
        with data_network.call(ue) as sock:
            if arrives(sock, 3):
                return "recovered"
        if time.monotonic() > deadline:
            advice = {item["ue"]: item["advice"] for item in network.status().get("cut_off", ())}
            return "named as cut off" if advice.get(ue.name) else "cut off unnoticed"
