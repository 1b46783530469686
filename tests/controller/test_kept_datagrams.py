from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.wire import Message
from ryu_apps.pfcp.kept_datagrams import KeptDatagrams

PEER = ("127.0.0.2", 8805)


def test_a_upfs_usage_outlasts_a_long_wait_for_the_store_and_a_flood_of_requests_but_a_request_does_not():
    kept = KeptDatagrams(patience=0.0)
    usage = [(Message(kind, 1, 1, b"").encode(), PEER) for kind in (Msg.REPORT, Msg.DELETION + 1)]
    for datagram in usage * 3:
        kept.keep(*datagram)
    for sequence in range(5000):
        kept.keep(Message(Msg.MODIFICATION, sequence, 1, b"").encode(), PEER)
    assert list(kept.take(even_stale=False)) == usage and not kept
