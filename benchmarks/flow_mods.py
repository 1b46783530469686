"""Pushing 15,000 rules to 247 switches, against the library's message classes. Target: 10 times faster.

Both write the same bytes to a socket for each switch. The library's way is one message and one write for each rule.
"""

import random
import socket
import statistics
import time

from anchor_core.network import pipeline
from anchor_core.network.teid_tag import tag
from ryu_apps.openflow import encode
from ryu_apps.process.framework import parser

SWITCHES, RULES, N3 = 247, 15_000, bytes([10, 200, 0, 1])


def ours(batch, connection):
    connection.sendall(encode.flow_mods(batch, 1) + encode.barrier(len(batch) + 1))


def library(batch, connection):
    """As a Ryu app would write it, with its addresses as text already."""
    for xid, (source, destination) in enumerate(batch, 1):
        actions = [parser.OFPActionSetField(eth_dst=destination)]
        message = parser.OFPFlowMod(
            encode._DATAPATH,
            cookie=pipeline.COOKIE | pipeline.UPLINK,
            table_id=pipeline.STEER,
            priority=200,
            match=parser.OFPMatch(eth_type=0x800, eth_src=source, ipv4_dst="10.200.0.1"),
            instructions=[parser.OFPInstructionActions(4, actions), parser.OFPInstructionGotoTable(pipeline.ROUTE)],
        )
        message.xid = xid
        message.serialize()
        connection.sendall(message.buf)
    connection.sendall(encode.barrier(len(batch) + 1))


def push(send, batches, pairs):
    began = time.perf_counter()
    for batch, (near, _) in zip(batches, pairs):
        send(batch, near)
    return time.perf_counter() - began, [far.recv(1 << 20) for _, far in pairs]


def main():
    rng, batches = random.Random(0), [[] for _ in range(SWITCHES)]
    for teid in range(1, RULES + 1):
        rng.choice(batches).append(((pipeline.UPLINK, tag(teid), N3), (bytes([2, 0, 0, 0, rng.randrange(247), 2]),)))
    as_text = [[(match[1].hex(":"), action[0].hex(":")) for match, action in batch] for batch in batches]
    pairs = [socket.socketpair() for _ in batches]
    rounds = [(push(ours, batches, pairs), push(library, as_text, pairs)) for _ in range(5)]
    if any(fast[1] != slow[1] for fast, slow in rounds):
        raise SystemExit("the bytes differ")
    fast, slow = (statistics.median(each[side][0] for each in rounds) for side in (0, 1))
    print(f"library {slow:.3f} s, ours {fast:.3f} s: {slow / fast:.0f} times faster, the same bytes")


if __name__ == "__main__":
    main()
