"""A datapath id is only a claim. The switch s0 has the id 1, and other loopback addresses play other hosts."""

import contextlib
import json
import os
import signal
import ssl

import pytest

from tests.controller.callers import Caller
from tests.controller.certificates import make_certificate
from tests.controller.running import Running, until

ELSEWHERE = "127.0.0.2"


@contextlib.contextmanager
def without_switches(controller):
    with contextlib.ExitStack() as stack:
        stack.push(controller)
        controller.start()
        controller.wait_for_openflow()
        yield controller


def list_switch(controller, name, **marks):
    path = controller.folder / "inventory.json"
    inventory = json.loads(path.read_text())
    inventory["switches"][name] = {"dpid": inventory["switches"][name], **marks}
    path.write_text(json.dumps(inventory))


def is_served(caller):
    until(lambda: caller.switch.flows or caller.hung_up.is_set())
    return bool(caller.switch.flows) and not caller.hung_up.is_set()


def served(*arguments, **options):
    with Caller(*arguments, **options) as caller:
        return is_served(caller)


def reload(controller):
    count = controller.log.read_text().count("certificates again")
    controller.process.send_signal(signal.SIGHUP)
    until(lambda: controller.log.read_text().count("certificates again") > count)


def test_a_switch_is_known_by_the_address_that_it_first_came_from(tmp_path, command):
    with without_switches(Running(tmp_path, command=command)) as controller:
        with Caller(controller, 1) as real:
            assert is_served(real)
            assert not served(controller, 1, ELSEWHERE)
            reload(controller)
            assert not served(controller, 1, ELSEWHERE) and is_served(real)
            (clash,) = controller.get("/v1/status")["switch_clashes"]
            assert (clash["switch"], clash["address"]) == ("s0", ELSEWHERE)
            assert controller.log.read_text().count(f"{ELSEWHERE} claims the datapath id of switch s0") == 1
            if command:  # Ryu's own list of switches has not let the other one in either.
                assert controller.get("/stats/switches") == [1]
        assert not served(controller, 1, ELSEWHERE), "nor while the switch is away"
        until((tmp_path / "state/switches.json").exists)
        controller.kill()
        controller.start()
        assert not served(controller, 1, ELSEWHERE), "nor after a restart"
        reload(controller)
        assert served(controller, 1, ELSEWHERE), "SIGHUP forgets the switches that are absent"


def test_from_the_same_address_a_live_connection_stays_and_a_dead_one_gives_way(tmp_path, command):
    with without_switches(Running(tmp_path, command=command)) as controller, Caller(controller, 1) as old:
        assert is_served(old)
        assert not served(controller, 1) and is_served(old)
        old.frozen = True
        with Caller(controller, 1) as new:
            assert is_served(new) and old.hung_up.wait(30)


def test_a_listed_address_holds_from_the_first_call(tmp_path, command):
    controller = Running(tmp_path, command=command)
    list_switch(controller, "s0", address=ELSEWHERE)
    with without_switches(controller):
        assert not served(controller, 1)
        assert served(controller, 1, ELSEWHERE)


def test_a_switch_is_known_by_its_certificate_and_sighup_replaces_the_authorities(tmp_path, command):
    def holder_of(name):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.load_cert_chain(*files[name])
        return context

    def trust(*names):
        (tmp_path / "trusted.pem").write_text("".join(files[name][0].read_text() for name in names))

    files = {name: make_certificate(tmp_path, name) for name in ("controller", "s0", "rack-7", "plain", "other")}
    trust("s0", "rack-7", "plain", "other")
    controller = Running(tmp_path, command=command)
    controller.ryu.update(zip(("ctl_cert", "ctl_privkey"), files["controller"]), ca_certs=tmp_path / "trusted.pem")
    controller.ryu["ofp_ssl_listen_port"] = controller.openflow_port
    controller.write_config()
    list_switch(controller, "s1", certificate="rack-7")
    with without_switches(controller):
        for dpid, source, name, expected in [
            (1, "127.0.0.1", "s0", True),
            (1, ELSEWHERE, "s0", True),
            (1, ELSEWHERE, "other", False),
            (2, "127.0.0.1", "other", False),
            (2, "127.0.0.1", "rack-7", True),
            (3, "127.0.0.1", "s0", False),
            (3, "127.0.0.1", "plain", True),
            (3, ELSEWHERE, "plain", True),
            (3, ELSEWHERE, "other", False),
        ]:
            assert served(controller, dpid, source, holder_of(name)) == expected, (dpid, source, name)
        trust("s0")
        reload(controller)
        with contextlib.suppress(OSError):  # The refusal may come as early as the first write.
            assert not served(controller, 3, tls=holder_of("plain"))
        with Caller(controller, 1, tls=holder_of("s0")) as caller:
            assert is_served(caller)
            os.write(caller.socket.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))  # A record that cannot be decrypted.
            until(lambda: controller.get("/v1/status")["switches"]["connected"] == 0)


@pytest.mark.parametrize(("content", "cure"), [("{", "delete it"), ('{"version": 99}', "upgrade")])
def test_a_damaged_or_newer_record_of_the_switches_is_named(anchorctl, tmp_path, content, cure):
    with contextlib.closing((controller := Running(tmp_path)).network):
        (tmp_path / "state").mkdir()
        (tmp_path / "state/switches.json").write_text(content)
        assert cure in anchorctl("run", "--config-file", controller.config, status=2, timeout=60).stderr
