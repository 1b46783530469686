"""N4 as it was on the wire, read by tshark, so that no verdict rests on the controller's own codec."""

import signal
from collections import Counter, defaultdict
from typing import NamedTuple

from anchor_lab.emulation.processes import spawn
from mininet_topos.namespaces import call
from tests.controller.running import until

ASSOCIATION_REQUEST = 5
ESTABLISHMENT_REQUEST = 50
MODIFICATION_REQUEST = 52
DELETION_REQUEST = 54
REPORT_REQUEST = 56
_REQUESTS = (ESTABLISHMENT_REQUEST, MODIFICATION_REQUEST, DELETION_REQUEST)  # A response's type is one more.
_ACCEPTED = [1]
_NUMBERS = "msg_type seqno cause seid volume_measurement.dlvol apply_action.buff report_type.dldr"


class Message(NamedTuple):
    time: float
    source: str
    destination: str
    ue_address: str
    type: int
    sequence: int
    causes: list
    seids: list  # The header's, and then any F-SEID's.
    downlink_volumes: list
    buffers: list  # Whether each Apply Action does.
    reports_downlink_data: list


class N4Capture:
    def __init__(self, folder):
        self._path, log = folder / "n4.pcap", folder / "tcpdump.log"
        flags = ["-i", "any", "-Z", "root", "-B", "32768", "--immediate-mode", "-s", "4096", "-w", self._path]
        self._process = spawn(log, "tcpdump", *flags, "udp port 8805")
        until(lambda: "listening on" in log.read_text())

    def finish(self):
        """Stop, and return the messages."""
        self._process.send_signal(signal.SIGINT)
        self._process.wait()
        fields = ["frame.time_epoch", "ip.src", "ip.dst", "pfcp.ue_ip_addr_ipv4"]
        fields += [f"pfcp.{name}" for name in _NUMBERS.split()]
        shown = ["-Y", "pfcp", "-T", "fields", *(f"-e{name}" for name in fields)]
        return [_message(*line.split("\t")) for line in call("tshark", "-r", str(self._path), *shown).splitlines()]


def _message(time, source, destination, ue_addresses, *columns):
    flags = {"False": "0", "True": "1"}  # As tshark prints them from 4.2 on.
    (kind,), (sequence,), *rest = ([int(flags.get(x, x), 0) for x in column.split(",") if x] for column in columns)
    return Message(float(time), source, destination, ue_addresses.split(",")[0], kind, sequence, *rest)


def billed(messages, smf):
    """By UE address, the downlink octets of each usage report that the SMF took. A retransmission counts once."""
    sent = [message for message in messages if message.source == smf]
    address = {message.seids[1]: message.ue_address for message in sent if message.type == ESTABLISHMENT_REQUEST}
    taken = {message.sequence for message in sent if (message.type, message.causes) == (REPORT_REQUEST + 1, _ACCEPTED)}
    received = {(message.type, message.sequence): message for message in messages if message.destination == smf}
    volumes = defaultdict(list)
    for (kind, sequence), message in received.items():
        if kind == DELETION_REQUEST + 1 or (kind == REPORT_REQUEST and sequence in taken):
            volumes[address[message.seids[0]]] += message.downlink_volumes
    return volumes


def oddities(messages, smf):
    """Counts what the SMF could find amiss. A suite's own tests notice these only when the timing is against them."""
    found, waiting, buffering, reports = Counter(), {}, {}, set()
    for message in messages:
        if message.source == smf and message.type in _REQUESTS:
            if message.sequence in waiting:
                found[f"a request of type {message.type} had to be repeated"] += 1
            waiting[message.sequence] = message
        elif message.destination == smf and message.type - 1 in _REQUESTS:
            request = waiting.pop(message.sequence, None)
            if message.causes != _ACCEPTED:
                found[f"a request of type {message.type - 1} got cause {message.causes}"] += 1
            elif request and request.buffers:
                buffering[message.seids[0]] = any(request.buffers)
        elif message.destination == smf and any(message.reports_downlink_data):
            if message.sequence not in reports and not buffering.get(message.seids[0]):
                found["downlink data was reported after buffering had ended"] += 1
            reports.add(message.sequence)
    return found
