"""An SMF that a test plays by hand, over UDP, against a real controller process."""

import itertools
import select
import socket
import sys
import time

from anchor_core.network.wiring import Wiring
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import REQUESTS, Cause, Ie, Msg, Trigger
from anchor_core.pfcp.wire import Message, decode, find, pack, parse
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.requests import Requests, chosen_teid
from tests.controller.running import until

ADDRESS = "127.0.0.7"
_DURATION, _START_AT_ONCE = 1, b"\x08"


def with_clock_ahead(seconds, on_another_machine=False):
    """The command that runs a controller whose calendar clock is wrong."""
    program = f"import sys, time; real = time.time; time.time = lambda: real() + {seconds}\n"
    if on_another_machine:
        program += "import ryu_apps.storage.clocks as clocks; clocks.boot = lambda: ('another', 0.0)\n"
    return [sys.executable, "-c", program + "from anchorctl.cli import main; main(sys.argv[1:])", "run"]


class Smf:
    def __init__(self, controller):
        self._socket, self._to = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), ("127.0.0.1", controller.pfcp_port)
        self._socket.bind((ADDRESS, 0))
        self._wiring, self._sequences = (
            Wiring(controller.network.inventory, controller.topology.ids),
            itertools.count(1),
        )
        self.reports = []

    def __enter__(self):
        self.ask(Msg.ASSOCIATION_SETUP, None, [values.node_id(ADDRESS), values.recovery_stamp(1000)])
        return self

    def __exit__(self, *_):
        self._socket.close()

    def ask(self, kind, seid, ies):
        """Repeats the request until it is answered, and requires a yes."""
        sequence = next(self._sequences)

        def answer():
            self._socket.sendto(Message(kind, sequence, seid, pack(ies)).encode(), self._to)
            while select.select([self._socket], [], [], 0.5)[0]:
                (message,) = decode(self._socket.recv(65536))
                if message.type == Msg.REPORT and find(message.ies(), Ie.USAGE_IN_REPORT):
                    self.reports.append(message)
                elif message.type not in REQUESTS and message.sequence == sequence:
                    return message.ies()

        response = until(answer)
        assert values.read_cause(response) == Cause.ACCEPTED
        return response

    def attach(self, number, teid=0, urr=None):
        """Returns the controller's SEID, and the TEID. The controller chooses that, unless it is given."""
        requests = Requests(SMF_HABITS["open5gs"]._replace(chooses_teids=bool(teid)), ADDRESS, self._wiring.n3)
        address, tunnel = bytes([10, 64, *divmod(number, 256)]), (number, self._wiring.gnb_address[0])
        rules = requests.establishment(number, address, teid, requests.urr(*urr or (0, [])), tunnel)
        response = self.ask(Msg.ESTABLISHMENT, 0, rules)
        return values.read_f_seid(response), chosen_teid(response, teid)

    def attach_with_a_time_quota(self):
        limits = [(Ie.TIME_QUOTA, values.octets(100, 4)), (Ie.MEASUREMENT_INFORMATION, _START_AT_ONCE)]
        asked_at = time.monotonic()
        self._timed, _ = self.attach(1, teid=1, urr=(Trigger.TIME_QUOTA, limits, _DURATION))
        self._began = asked_at, time.monotonic()

    def check_billed_time(self):
        """Deletes that session. Its quota must have lasted, and its bill must be the time that has really passed."""
        least = time.monotonic() - self._began[1]
        report = parse(find(self.ask(Msg.DELETION, self._timed, []), Ie.USAGE_IN_DELETION))
        billed, most = values.number(find(report, Ie.DURATION_MEASUREMENT)), time.monotonic() - self._began[0]
        assert least - 2 <= billed <= most + 2
        assert not self.reports
