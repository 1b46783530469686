"""The controller on the model network, with no faults unless a test makes them."""

import dataclasses
import itertools

from anchor_core.control.options import ControlOptions
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import REQUESTS, Ie, Msg
from anchor_core.pfcp.wire import Message, decode, pack
from anchor_core.placement.settings import PlanSettings
from anchor_lab.model.judge import Judge
from anchor_lab.model.schedule import ring
from anchor_lab.model.vehicles import Fleet
from anchor_lab.model.world import World
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.strictness import check_message

A, B, C, D = range(4)  # A ring; the core is at a.
OTHER_SMF = ("127.0.0.9", 8805)


class Bench:
    def __init__(self, network=None, plan=None, habits="open5gs", smf=None, **options):
        settings = PlanSettings(**{"anchors": 1, "predictor": "last", "slot_seconds": 1, **(plan or {})})
        options = dataclasses.replace(ControlOptions(drain_seconds=0.1), **options)
        self.world = World(*(network or ring()), settings, options, habits=habits)
        self.fleet = Fleet(self.world, SMF_HABITS[smf]) if smf else Fleet(self.world)
        self.judge = Judge(self.world, self.fleet)
        self.run, self.tell = self.world.clock.run, self.world.tell
        self.heard = []
        self._sequences = itertools.count(1)
        self.report_cause = None  # How the second SMF answers reports: not at all, or as a function of the report says.
        self.world.peers[OTHER_SMF] = self._hear
        self.run(0.1)

    @property
    def sessions(self):
        return list(self.world.controller._sessions._table.by_seid.values())

    def anchor(self, site):
        shown = self.world.controller.queries.anchors()
        return {each["site"]: each for each in (shown["core"], *shown["anchors"])}[self.world.wiring.anchor_name(site)]

    def vehicle(self, cell, by_rest=False, seconds=2):
        vehicle = self.fleet.arrive(cell, by_rest, len(self.fleet.vehicles) + 1)
        self.run(seconds)
        return vehicle

    def pin(self, name, site):
        self.tell(lambda controller: controller.pin(name, site))

    def shown(self, name):
        return self.world.controller.queries.assignment(name)

    def status(self):
        return self.world.controller.queries.status()

    def copy(self, site, teid):
        return self.world.upfs[site][0].by_teid.get(teid) if site in self.world.upfs else None

    def sent_to(self, site, kind):
        endpoint = self.world.wiring.sites[site].pfcp
        return [m for data, peer in self.world.sent if peer == endpoint for m in decode(data) if m.type == kind]

    def ask(self, kind, seid, ies, seconds=0.3):
        """Send a request as a second SMF that the test plays by hand, and return the response."""
        return self.ask_raw(Message(kind, next(self._sequences), seid, pack(ies)).encode(), seconds)

    def ask_raw(self, datagram, seconds=0.3):
        before = len(self.heard)
        self.world.to_controller(datagram, OTHER_SMF)
        self.run(seconds)
        return next((message for message in self.heard[before:] if message.type not in REQUESTS), None)

    def reports(self):
        """Every Session Report Request that the second SMF has got, repeats too."""
        return [message for message in self.heard if message.type == Msg.REPORT]

    def _hear(self, datagram):
        for message in decode(datagram):
            check_message(message)
            self.heard.append(message)
            if message.type == Msg.REPORT and self.report_cause:
                body = pack([values.cause(self.report_cause(message))])
                self.world.to_controller(Message(Msg.REPORT + 1, message.sequence, 0, body).encode(), OTHER_SMF)

    def hold_back(self, site, kind):
        """The UPF at `site` hears no request of this kind until the function returned is called."""
        at_upf, endpoint = self.world._at_upf, self.world.wiring.sites[site].pfcp
        self.world._at_upf = lambda data, to: None if (to, data[1]) == (endpoint, kind) else at_upf(data, to)
        return lambda: setattr(self.world, "_at_upf", at_upf)

    def downlink(self, site, address, size=100):
        """A packet from the data network reaches the UPF at `site`."""
        packet = (b"\x45" + bytes(15) + address).ljust(size, b"\0")
        self.world.upfs[site][1].from_n6(packet, self.world.clock.now)
        self.world.from_upf(site)

    def associate(self, stamp=1000):
        ies = [values.node_id(OTHER_SMF[0]), (Ie.RECOVERY_TIME_STAMP, values.octets(stamp, 4))]
        return self.ask(Msg.ASSOCIATION_SETUP, None, ies)
