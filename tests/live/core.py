"""Open5GS's control plane: its database, its settings and its daemons."""

import socket

import yaml

from tests.controller.running import until
from tests.deploy.machines import CONTROLLER, spawn
from tests.live import builds

SMF = "172.22.0.7"
SMF_GTPU = "192.168.70.5"
SGWU = "192.168.70.12"  # To the controller the SGW-U is a gNB, so it takes the place of the one at "market".


def start_database(folder):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", 27017)) == 0

    (folder / "db").mkdir()
    flags = ["--dbpath", folder / "db", "--bind_ip", "127.0.0.1", "--nounixsocket", "--quiet"]
    spawn(folder / "mongod.log", builds.MONGOD, *flags)
    until(listens, 90)


def settings_behind_controller(name, folder):
    """Write one of the build's own settings files, changed as step 5 of the guide says. Returns its path."""
    # BaseLoader keeps every value as text: `sd: 009000` and `conf: 0x8888` must reach Open5GS as they were written.
    settings = yaml.load(builds.open5gs("configs", name).read_text(), yaml.BaseLoader)
    settings["global"]["parameter"]["no_upf"] = "true"
    settings["smf"]["pfcp"] = {"server": [{"address": SMF}], "client": {"upf": [{"address": CONTROLLER}]}}
    settings["smf"]["gtpu"] = {"server": [{"address": SMF_GTPU}]}
    settings["sgwu"]["gtpu"] = {"server": [{"address": SGWU}]}
    (folder / name).write_text(yaml.safe_dump(settings, sort_keys=False))
    return folder / name


def start_5g_core(folder):
    settings = settings_behind_controller("sample.yaml", folder)
    # The SMF opens Diameter whenever its settings name it, and then waits for a PCRF that 5G does not need.
    without_4g = yaml.safe_load(settings.read_text())
    del without_4g["smf"]["freeDiameter"]
    settings.write_text(yaml.safe_dump(without_4g, sort_keys=False))
    for name in ("nrf", "scp", "udr", "udm", "ausf", "bsf", "pcf", "nssf", "smf", "amf"):
        log = folder / f"{name}.log"
        spawn(log, builds.daemon(name), "-c", settings, env=builds.environment())
        started = "initialize...done" if name == "nrf" else "NF registered"
        until(lambda log=log, started=started: started in log.read_text(), 60)


def add_subscribers(imsis, key, opc):
    import pymongo

    rate = {"value": 1, "unit": 3}  # 1 Gbit/s
    ambr = {"downlink": rate, "uplink": rate}
    arp = {"priority_level": 8, "pre_emption_capability": 1, "pre_emption_vulnerability": 1}
    session = {"name": "internet", "type": 1, "qos": {"index": 9, "arp": arp}, "ambr": ambr}
    profile = {
        "security": {"k": key, "opc": opc, "amf": "8000"},
        "ambr": ambr,
        "slice": [{"sst": 1, "default_indicator": True, "session": [session]}],
    }
    with pymongo.MongoClient("127.0.0.1") as client:
        client.open5gs.subscribers.insert_many({"imsi": imsi, **profile} for imsi in imsis)
