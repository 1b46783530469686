"""A real etcd cluster on free loopback ports."""

import contextlib
import subprocess

from ryu_apps.configuration.options import AppOptions
from ryu_apps.storage.etcd.client import Etcd
from ryu_apps.storage.store import Unavailable
from tests.controller.running import free_port, until


class EtcdNodes:
    def __init__(self, folder, size=1, scheme="http", flags=(), program="etcd"):
        self._folder, self._flags, self._program = folder, flags, program
        self.urls = [f"{scheme}://127.0.0.1:{free_port()}" for _ in range(size)]
        self._peers = [f"http://127.0.0.1:{free_port()}" for _ in range(size)]
        self.processes = [self.start(number) for number in range(size)]

    def start(self, number):
        url, peer = self.urls[number], self._peers[number]
        members = ",".join(f"e{n}={each}" for n, each in enumerate(self._peers))
        words = [f"--name=e{number}", f"--data-dir={self._folder}/e{number}", f"--initial-cluster={members}"]
        words += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}", *self._flags]
        words += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
        with (self._folder / f"etcd{number}.log").open("a") as log:
            return subprocess.Popen([self._program, *words], stdout=log, stderr=log)

    def client(self, **options):
        """Once the cluster answers."""
        etcd = Etcd(AppOptions(etcd=tuple(self.urls), **options))

        def answers():
            with contextlib.suppress(Unavailable):
                return not etcd.find_a_node()

        until(answers)
        return etcd

    def add_user(self):
        """Turns authentication on. Returns the options of a user who may use our prefix, and nothing else."""
        etcd, password = self.client(), self._folder / "password"
        password.write_text("secret")
        span = {"key": etcd.key(""), "range_end": etcd.key("")[:-1] + b"0", "permType": "READWRITE"}
        etcd.call("auth/role/add", {"name": "anchor"})
        etcd.call("auth/role/grant", {"name": "anchor", "perm": span})
        for name in ("root", "anchor"):
            etcd.call("auth/user/add", {"name": name, "password": "secret"})
            etcd.call("auth/user/grant", {"user": name, "role": name})
        etcd.call("auth/enable", {})
        return {"etcd_user": "anchor", "etcd_password_file": str(password)}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()
