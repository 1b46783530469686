"""Reading a switch's counters, with the library's own error message in reply."""

import subprocess
import sys

PROGRAM = """
import socket, struct, sys, types
from anchor_core.network.wiring import Wiring
from anchor_lab.model.schedule import ring
from ryu_apps.process.framework import ofproto, parser
from ryu_apps.openflow.switches import Switches

topology, inventory = ring()
sent, controller = [], types.SimpleNamespace(switch_connected=lambda *_: None)
queue = types.SimpleNamespace(full=lambda: False)
datapath = types.SimpleNamespace(id=1, xid=0, ports={}, send=sent.append, send_q=queue, socket=socket.socket())
datapath.ofproto, datapath.ofproto_parser = ofproto, parser
switches = Switches(Wiring(inventory, topology.ids), lambda: controller)
switches.connected(datapath)
for _ in range(3):
    switches.carry_out(types.SimpleNamespace(batches=[], flow_reads=[], counter_reads=[0], frames=[]))
    error = struct.pack("!BBHIHH", 4, ofproto.OFPT_ERROR, 12, datapath.xid, ofproto.OFPET_BAD_REQUEST, 0)
    switches.receive(parser.msg_parser, datapath, 4, ofproto.OFPT_ERROR, 12, datapath.xid, error)
print(len(sent))
"""


def test_a_failed_read_of_counters_does_not_stop_the_next():
    """In a process of its own, because loading the library changes the process."""
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).strip() == "3"
