"""Sends the controller damaged, monstrous and random PFCP, as an SMF, as its UPFs and as a stranger.

    python -m tests.control.pfcp_fuzz FIRST_SEED SEEDS ROUNDS

It runs under caps on CPU time and memory, so that a parser which loops or swells ends it, and prints the causes given.
"""

import logging
import random
import resource
import signal
import struct
import sys

from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, Refusal, decode, find, pack, parse
from ryu_apps.monitoring.timings import Timings
from ryu_apps.pfcp.kept_datagrams import KeptDatagrams
from tests.control.bench import OTHER_SMF, Bench, C
from tests.control.test_smf import GNB_B, ONE, SUPI, request, uplink_pdr

CPU_SECONDS_A_DATAGRAM, MORE_OCTETS = 1.0, 300 << 20
STRANGER = ("192.0.2.1", 8805)
KNOWN = [number for name, number in vars(Ie).items() if name.isupper()]
GROUPS = [*range(1, 19), 77, 78, 79, 80, 83, 85]
LIMITS = [(Ie.VOLUME_THRESHOLD, values.volumes([9])), (Ie.VOLUME_QUOTA, values.volumes([99]))]
TIMES = [(ie, values.octets(1, 4)) for ie in (Ie.MEASUREMENT_PERIOD, Ie.TIME_QUOTA, Ie.MONITORING_TIME)]
PDR = uplink_pdr(0, b"\5")
URR = pack([(Ie.URR_ID, ONE), (Ie.REPORTING_TRIGGERS, b"\3\3\0"), *LIMITS, *TIMES])


def mutated(rng, data):
    """Damage one place of an IE tree. Lengths are mostly kept right, so that the damage gets past the framing."""
    try:
        ies = parse(data)
    except Refusal:
        ies = []
    luck = rng.random()
    if not ies or luck < 0.05:
        at = rng.randint(0, len(data))
        return rng.choice([data[:at], data[:at] + rng.randbytes(1) + data[at + 1 :], data + rng.randbytes(3)])
    at = rng.randrange(len(ies))
    kind, value = ies[at]
    choices = [[], [ies[at]] * 2, [(rng.choice(KNOWN), value)], [ies[at], (rng.choice(KNOWN), rng.randbytes(at))]]
    ies[at : at + 1] = rng.choice(choices) if luck < 0.35 else [(kind, mutated(rng, value))]
    return pack(ies)


def monstrous(rng):
    """IEs that are well framed, and fill a datagram."""
    kind, depth = rng.choice(GROUPS), rng.choice([10, 15_000])
    nested = b"".join(struct.pack("!HH", kind, 4 * inside) for inside in reversed(range(depth)))
    urrs = [(Ie.CREATE_URR, pack([(Ie.URR_ID, values.octets(number, 4))])) for number in range(5000)]
    pdrs = [(Ie.CREATE_PDR, pack([(Ie.PDR_ID, values.octets(n, 2))]) + PDR[1][6:]) for n in range(1500)]
    forwarding = [(Ie.APPLY_ACTION, b"\2"), (Ie.FORWARDING_PARAMETERS, pack([(Ie.DESTINATION_INTERFACE, b"\0")]))]
    fars = [(Ie.CREATE_FAR, pack([(Ie.FAR_ID, values.octets(n, 4)), *forwarding])) for n in range(2000)]
    empty, long = [(rng.choice(KNOWN), b"")] * 15_000, [(rng.choice(KNOWN), rng.randbytes(60_000))]
    many = rng.choice([urrs, pdrs, fars, [(Ie.REMOVE_URR, urr) for _, urr in urrs]])
    return rng.choice([parse(nested), empty, long, many, many[: rng.choice([60, 250])]])


def noise(rng, valid):
    """Datagrams whose very header or framing is wrong."""
    at = rng.randrange(min(len(valid), 16))
    bundled = bytes([valid[0] | 4]) + valid[1:]
    return rng.choice(
        [
            rng.randbytes(rng.choice([0, 1, 4, 8, 16, 100])),
            valid[:at],
            valid[:at] + rng.randbytes(1) + valid[at + 1 :],
            valid[:2] + bytes(2) + valid[4:],
            bundled[:2] + bytes(2) + bundled[4:],
            bundled * min(200, 65_000 // len(valid)),
        ]
    )


class Bugs(logging.Handler):
    """The controller survives a bug that one session meets, and only logs it."""

    def emit(self, record):
        if record.exc_info:
            raise AssertionError(record.getMessage()) from record.exc_info[1]


def fuzz(seed, rounds):
    """Returns the causes with which the SMF's requests were answered."""
    rng, bench = random.Random(seed), Bench(habits=("open5gs", "standard", "eupf")[seed % 3])
    world, bystander = bench.world, bench.vehicle(C)
    deliver, timings, kept = world.to_controller, Timings(), KeptDatagrams(1.0)

    def tamper(datagram, source):
        message = decode(datagram)[0] if source in world.site_at else None
        if message and message.seid not in (None, bystander.seid) and rng.random() < 0.2:
            datagram = message._replace(body=mutated(rng, message.body)).encode()
        deliver(datagram, source)

    def send(kind, seid, ies, source=OTHER_SMF):
        luck, body = rng.random(), pack(ies)
        body = body + pack(monstrous(rng)) if luck < 0.02 else mutated(rng, body) if luck < 0.9 else body
        datagram = Message(kind, rng.randrange(2**24), seid, body).encode()
        datagram = noise(rng, datagram) if rng.random() < 0.15 else datagram
        signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS_A_DATAGRAM)
        timings.received([(datagram, source)])
        kept.keep(datagram, source)
        if world.controller:
            world.controller.heartbeat_responses(datagram, source)
        deliver(datagram, source)
        bench.run(0.01)

    world.to_controller = tamper
    for number in range(rounds):
        bench.associate()
        seid = rng.choice([session.seid for session in bench.sessions if session.smf == OTHER_SMF[0]] or [99])
        address, node = bytes([10, 65, number // 250, number % 250]), [values.node_id("10.244.0.1"), (96, ONE)]
        for _ in range(4):
            send(Msg.ESTABLISHMENT, 0, request(address, 2000 + number, seid=number, more=[SUPI, (Ie.CREATE_URR, URR)]))
            send(Msg.MODIFICATION, seid, templates.handover(number, GNB_B))
            send(Msg.MODIFICATION, seid, [(ie, URR) for ie in (13, 77, 17)][: rng.randint(1, 3)])
            send(Msg.MODIFICATION, seid, [(Ie.UPDATE_PDR, find(request(address, 9000 + number), Ie.CREATE_PDR))])
            send(rng.randrange(60), rng.choice([seid, None]), request(), rng.choice([OTHER_SMF, STRANGER]))
            send(rng.randrange(1, 17), None, [*node, (178, b"\3" + bytes(20))], (OTHER_SMF[0], 31000))
        for report in bench.reports()[-1:]:
            body = mutated(rng, pack([values.cause(1), (Ie.UPDATE_BAR_IN_REPORT, pack([(Ie.BAR_ID, b"\1")]))]))
            deliver(Message(Msg.REPORT + 1, report.sequence, seid, body).encode(), OTHER_SMF)
        counts = values.volumes([rng.choice([5, 2**64 - 1])] * 3)
        usage = [(Ie.URR_ID, ONE), (Ie.UR_SEQN, ONE), (66, counts), (76, ONE), (90, bytes([rng.randrange(16)]))]
        for endpoint in [world.wiring.sites[site].pfcp for site in world.upfs]:
            send(Msg.REPORT, seid, [(Ie.REPORT_TYPE, b"\7"), (Ie.USAGE_IN_REPORT, pack(usage))], endpoint)
            send(rng.randrange(60), rng.choice([seid, None]), node, endpoint)
        if rng.random() < 0.05:
            world.crash(0.1)
            bench.run(0.2)
    assert bench.shown(bystander.name)["state"] in ("active", "moving")
    return {values.read_cause(message.ies()) for message in bench.heard if message.type in (51, 53)}


def stalled(*_):
    raise KeyboardInterrupt("one datagram has used up its CPU time")  # The controller would catch an Exception.


def main(first, seeds, rounds):
    with open("/proc/self/statm") as pages:
        octets = int(pages.read().split()[0]) * resource.getpagesize() + MORE_OCTETS
    resource.setrlimit(resource.RLIMIT_AS, (octets, octets))
    signal.signal(signal.SIGVTALRM, stalled)
    logging.getLogger("anchor_core").addHandler(Bugs())
    for seed in range(first, first + seeds):
        print(seed, *sorted(fuzz(seed, rounds)), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
