"""Real Open vSwitch with dummy ports. Its OpenFlow side is the real one, and it needs no root and no interfaces."""

import os
import subprocess
import tempfile

from tests.controller.running import until

PATH = os.environ["PATH"] + ":/usr/sbin:/usr/local/sbin"


class DummyOvs:
    def __init__(self, inventory):
        self._inventory = inventory
        self._folder = tempfile.TemporaryDirectory()
        folder = self._folder.name
        self._env = {
            **os.environ,
            "PATH": PATH,
            **{f"OVS_{name}DIR": folder for name in ("RUN", "LOG", "DB", "SYSCONF")},
        }
        self._daemons = []

    def run(self, *words):
        return subprocess.run(words, env=self._env, capture_output=True, text=True, check=True, timeout=60).stdout

    def ofctl(self, verb, *words):
        return self.run("ovs-ofctl", "-O", "OpenFlow13", verb, *words)

    def connect(self, target):
        self.run("ovs-vsctl", *(word for name in self._inventory.switches for word in self._controller(name, target)))

    def _controller(self, name, target):
        made = ["--", f"--id=@{name}", "create", "Controller", f'target="{target}"', "max_backoff=1000"]
        return [*made, "connection_mode=out-of-band", "--", "set", "Bridge", name, f"controller=@{name}"]

    def __enter__(self):
        folder, inventory = self._folder.name, self._inventory
        self.run("ovsdb-tool", "create", f"{folder}/conf.db")
        self._start("ovsdb-server", f"{folder}/conf.db", f"--remote=punix:{folder}/db.sock")
        until(lambda: os.path.exists(f"{folder}/db.sock"))
        self.run("ovs-vsctl", "--no-wait", "init")
        self._start("ovs-vswitchd", "--enable-dummy", "--disable-system", "--disable-system-route", "--pidfile")
        script = ""
        for name, dpid in inventory.switches.items():
            script += f" -- add-br {name} -- set Bridge {name} datapath_type=dummy fail_mode=secure"
            script += f" protocols=OpenFlow13 other-config:datapath-id={dpid:016x}"
        ports = {(plug.switch, plug.port): "type=dummy" for plug in inventory.plugs()}
        for link in inventory.links:
            ports[link.a, link.a_port] = f"type=patch options:peer={link.b}-{link.b_port}"
            ports[link.b, link.b_port] = f"type=patch options:peer={link.a}-{link.a_port}"
        for (name, port), kind in ports.items():
            script += f" -- add-port {name} {name}-{port} -- set Interface {name}-{port} ofport_request={port} {kind}"
        self.run("ovs-vsctl", *script.split())
        return self

    def _start(self, *words):
        self._daemons.append(subprocess.Popen(words, env=self._env, stderr=subprocess.DEVNULL))

    def __exit__(self, *_):
        for daemon in self._daemons:
            daemon.kill()
            daemon.wait()
        self._folder.cleanup()
