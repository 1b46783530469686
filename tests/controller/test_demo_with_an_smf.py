"""The demo's controller is a real one, so an SMF may use it beside the generated city."""

import socket
import subprocess
import sys

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, pack
from tests.control.test_smf import OTHER_SMF, cause, request
from tests.controller.running import free_port


def test_the_demo_goes_on_when_an_smf_holds_what_its_next_vehicles_would_use():
    port = free_port(socket.SOCK_DGRAM)
    flags = f"--wsapi-port=0 --ofp-tcp-listen-port=0 --pfcp-port={port} --stations=6 --ues=40 --slots=5"
    command = [sys.executable, "-m", "anchorctl", "demo", *flags.split(), "--slot-seconds=1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as demo, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as smf:
        smf.settimeout(20)

        def ask(kind, number, seid, ies):
            smf.sendto(Message(kind, number, seid, pack(ies)).encode(), ("127.0.0.1", port))
            while (answer := decode(smf.recv(65535))[0]).type != kind + 1:
                pass
            return cause(answer)

        next(line for line in demo.stdout if line.startswith("Assignments"))
        assert (
            ask(Msg.ASSOCIATION_SETUP, 1, None, [values.node_id(OTHER_SMF[0]), (Ie.RECOVERY_TIME_STAMP, bytes(4))]) == 1
        )
        wanted = [request(bytes([10, 64, 0, n]), teid=n, seid=n) for n in range(2, 60, 3)]
        causes = [ask(Msg.ESTABLISHMENT, 2 + n, 0, ies) for n, ies in enumerate(wanted)]
        output, errors = demo.communicate(timeout=60)
    assert 1 in causes
    assert demo.returncode == 0 and "Traceback" not in errors, errors
    last = [line for line in output.splitlines() if line.startswith("slot ")][-1]
    assert int(last.split(":")[1].split()[0]) > causes.count(1), "the other vehicles drive on"
