"""Whatever reaches the OpenFlow port, the controller goes on, under a cap on its CPU time and its memory.

ANCHOR_FUZZ_ROUNDS makes the run longer, and ANCHOR_FUZZ_SEED changes it.
"""

import contextlib
import os
import random
import resource
import socket
import struct
import subprocess
import sys
from pathlib import Path

from tests.controller.callers import Caller, dial, message
from tests.controller.running import Running, session, until
from tests.controller.test_switch_identity import is_served, without_switches

ROUNDS, SEED = int(os.environ.get("ANCHOR_FUZZ_ROUNDS", "40")), int(os.environ.get("ANCHOR_FUZZ_SEED", "0"))
HELLO, FEATURES_REPLY, PACKET_IN, PORT_STATUS, MULTIPART_REPLY = 0, 6, 10, 12, 19
ENDLESS_HELLO = bytes.fromhex("04000010000000000009000000000000")
EMPTY_MATCH = struct.pack("!HH4x", 1, 4)
ENDLESS_FLOWS = message(MULTIPART_REPLY, struct.pack("!HH4x", 1, 0) + bytes(48) + EMPTY_MATCH)


def cap(controller, seconds=30):
    """Beyond these, the kernel ends the controller or refuses it memory, and the test fails."""
    until(lambda: controller.get("/v1/slots")["slots"])  # The first plan starts threads, which reserve memory.
    pid = controller.process.pid
    size = int(Path(f"/proc/{pid}/statm").read_text().split()[0]) * resource.getpagesize()
    resource.prlimit(pid, resource.RLIMIT_AS, (size + (400 << 20),) * 2)
    resource.prlimit(pid, resource.RLIMIT_CPU, (seconds,) * 2)


def assert_unharmed(controller):
    assert controller.call("GET", "/healthz")[0] == 200
    log = controller.log.read_text()
    # Ryu's own `dpset` logs a traceback when a switch deletes a port that it never had, and goes on.
    assert log.count("Traceback") == log.count("dpset: Exception occurred") and "MemoryError" not in log


def finish_sending(connection):
    with contextlib.suppress(OSError):  # The controller may have hung up already.
        connection.shutdown(socket.SHUT_WR)


def damaged(rng, data):
    """Lengths are 16 bits wide and aligned, and the dangerous ones are small."""
    data = bytearray(data)
    for _ in range(rng.choice((0, 1, 1, 2, 5)) if len(data) > 9 else 0):
        at = rng.randrange(8, len(data) - 1, 2)
        data[at : at + 2] = rng.choice((0, 0, 1, 4, 7, 8, 0xFFFF, rng.getrandbits(16))).to_bytes(2, "big")
    return bytes(data)


def any_message(rng):
    filler = bytes(rng.choice((0, 0, 0, 1, 4, 8, rng.getrandbits(8))) for _ in range(rng.choice((0, 4, 8, 64, 200))))
    cookie = 0xA5C0 << 48 | rng.randrange(40)
    kind, body = rng.choice(
        [
            (rng.randrange(32), filler),
            (MULTIPART_REPLY, struct.pack("!HH4x", rng.choice((*range(15), 0xFFFF)), rng.randrange(2)) + filler),
            (PACKET_IN, struct.pack("!IHBBQ", 2**32 - 1, len(filler), 0, 1, cookie) + EMPTY_MATCH + bytes(2) + filler),
            (PORT_STATUS, struct.pack("!B7xI60x", rng.randrange(4), rng.randrange(14))),
        ]
    )
    return damaged(rng, message(kind, body))


def test_a_hello_with_an_element_of_length_0_only_ends_its_connection(tmp_path, command):
    with without_switches(Running(tmp_path, command=command)) as controller:
        cap(controller, 10)
        for version in (4, 5, 6):
            with dial(controller) as connection:
                connection.sendall(bytes([version]) + ENDLESS_HELLO[1:])
                while connection.recv(100):
                    pass
        assert_unharmed(controller)


def served_once(controller):
    with Caller(controller, 1) as caller:
        return is_served(caller)


def test_fuzzed_strangers_and_switches_neither_hang_nor_swell_the_controller(tmp_path, command):
    rng = random.Random(SEED)

    class Garbling(Caller):
        """Its answers to the controller's own requests are damaged too."""

        own_rng = random.Random(SEED)

        def answer(self, data):
            reply = super().answer(data)
            return damaged(self.own_rng, reply) if self.switch.flows and self.own_rng.random() < 0.3 else reply

    with without_switches(Running(tmp_path, command=command, audit_seconds=0.2)) as controller:
        assert served_once(controller)
        cap(controller, 30 + ROUNDS)
        for _ in range(ROUNDS):
            for start in (b"", message(HELLO), message(HELLO) + message(FEATURES_REPLY, struct.pack("!Q16x", 99))):
                data = bytearray(start + b"".join(any_message(rng) for _ in range(20)))
                data[rng.randrange(len(data))] = rng.getrandbits(8)  # This may hit a header.
                with dial(controller) as stranger, contextlib.suppress(ConnectionError):
                    stranger.sendall(data)
                    finish_sending(stranger)
                    while stranger.recv(65536):
                        pass
            with Garbling(controller, 1) as switch, contextlib.suppress(ConnectionError):
                is_served(switch)
                with switch.sending:
                    switch.socket.sendall(ENDLESS_FLOWS + b"".join(any_message(rng) for _ in range(100)))
                    finish_sending(switch.socket)
                assert switch.hung_up.wait(30)
        assert_unharmed(controller)
        controller.network.connect("127.0.0.1", controller.openflow_port)
        until(lambda: controller.call("GET", "/readyz")[0] == 200)
        assert controller.call("PUT", "/v1/ues/car?wait=30", session(0, "s0"))[0] == 200


def test_idle_connections_keep_no_switch_out_and_cost_none_its_place(tmp_path, command):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with without_switches(Running(tmp_path, command=command)) as controller, contextlib.ExitStack() as stack:
        early = stack.enter_context(Caller(controller, 1))
        assert is_served(early)
        idle = []
        for _ in range(1100):
            idle.append(stack.enter_context(dial(controller)))
            assert idle[-1].recv(100), "it is greeted"
        assert idle[0].recv(100) == b"", "the oldest has made room"
        assert is_served(stack.enter_context(Caller(controller, 2))) and is_served(early)


def test_the_largest_proper_messages_are_parsed_within_the_bound_on_calls():
    """In a process of its own, because loading the library changes the process."""
    program = """
import struct, types
from ryu_apps.process.framework import ofproto, parser
from ryu_apps.openflow.parsing import parse
datapath = types.SimpleNamespace(ofproto=ofproto, ofproto_parser=parser)
def listing(kind, entry):
    data = struct.pack("!BBHIHH4x", 4, 19, 0, 0, kind, 0) + bytes(entry) * (60_000 // len(entry))
    assert len(parse(datapath, 4, 19, len(data), 0, data).body) == 60_000 // len(entry)
rest = bytearray()
parser.OFPMatch(in_port=1, eth_type=0x86dd, vlan_pcp=1, ip_proto=6, ip_dscp=1, ipv6_src="1::").serialize(rest, 0)
actions = [parser.OFPActionSetField(eth_dst="02:00:00:00:00:01"), parser.OFPActionSetField(ipv4_dst="10.0.0.1")] * 9
parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, actions).serialize(rest, len(rest))
listing(1, struct.pack("!H46x", 48 + len(rest)) + rest)
fields = b"".join(struct.pack("!HBB", 0x8000, 2 * number, 4) for number in range(39))
listing(12, struct.pack("!H62xHH", 68 + len(fields), 8, 4 + len(fields)) + fields)
listing(13, bytes(64))
hello = struct.pack("!BBHIHHI", 6, 0, 16, 0, 1, 8, 0b1110010)
assert parse(datapath, 6, 0, 16, 0, hello).elements[0].versions == [1, 4, 5, 6]
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], check=True)
