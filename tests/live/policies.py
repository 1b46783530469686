"""One UE's `ims` session is kept on the core, while its `internet` session follows it."""

from anchor_lab.live.machines import device_octets
from mininet_topos.namespaces import inside, ip
from tests.controller.running import until
from tests.live.network import Network


def run(folder):
    """Returns, after each step, the sites whose TUN devices each session's pings have crossed."""
    network = Network(folder)
    network.request("PUT", "/v1/policies", {"policies": [{"dnn": "ims", "anchors": ["core"]}]})
    (ue,) = network.start_ues(1, ("internet", "ims"))
    ue.attach()

    def sessions():
        return {one["dnn"]: one for one in network.request("GET", f"/v1/assignments/{ue.name}")["sessions"]}

    def crossed(*anchors):
        until(lambda: sessions()["internet"]["anchor"] in anchors and not network.status()["moving"], 60)
        found = {}
        for dnn, address in ue.addresses.items():
            before = {site: sum(device_octets(machine, "ogstun")) for site, machine in network.sites.items()}
            answered = ue.ping(network.inventory.gateway.address, source=address, size=1000)
            after = {site: sum(device_octets(machine, "ogstun")) for site, machine in network.sites.items()}
            found[dnn] = [site for site in after if after[site] - before[site] > 5000] if answered else "lost"
        return found

    report = {"attached": crossed("ring-road")}
    ue.move_to(network.gnbs["harbour"])
    report["in another cell"] = crossed("market")
    network.kill_controller()
    network.start_controller()
    report["after a restart"] = crossed("market")
    ue.move_to(network.gnbs["ring-road"])
    report["back again"] = crossed("ring-road")
    with inside(network.sites["ring-road"]):
        ip(["link set eth0 down", "link set n4 down"])
    report["after an edge failure"] = crossed("market")
    return report
