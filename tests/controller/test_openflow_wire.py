import struct
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.network.pipeline import SHAPES
from anchor_lab.embedded.switch import Switch
from ryu_apps.openflow import decode, encode
from ryu_apps.openflow.fields import FIELDS
from ryu_apps.process.framework import parser


@st.composite
def rules(draw):
    number = draw(st.sampled_from(sorted(SHAPES)))
    shape = SHAPES[number]

    def value(name):
        size = FIELDS[name.rstrip("/")].size
        plain = draw(st.binary(min_size=size, max_size=size) | st.just(b"%" * size))
        kept = draw(st.integers(1, size - 1))
        return plain[:kept].ljust(size, b"\0") + (b"\xff" * kept).ljust(size, b"\0") if name.endswith("/") else plain

    sets = [value(name) for name in (*shape.sets, *["in_port"] * shape.outputs)]
    return (number, *map(value, shape.fields)), tuple(sets)


@given(st.lists(st.tuples(rules(), st.booleans()), max_size=6), st.integers(0, 2**32 - 7))
def test_patched_templates_are_the_bytes_that_the_library_writes(chosen, xid):
    changes = [(match, None if removes else action) for (match, action), removes in chosen]
    expected = b"".join(encode.by_library(*change, xid + i) for i, change in enumerate(changes))
    assert encode.flow_mods(changes, xid) == expected


@given(st.lists(rules(), max_size=6))
def test_rules_read_back_as_they_were_written(written):
    switch = Switch(1, [])
    switch.receive(encode.flow_mods(written, 1))
    reply = switch.receive(encode.flow_request(None, 9))
    assert dict(decode.flow_entries(reply)[0]) == dict(written)
    by_library = parser.OFPMultipartReply.parser(None, *struct.unpack_from("!BBHI", reply), reply)
    assert len(by_library.body) == len(dict(written))


@given(rules(), st.integers(0, 10**6), st.integers(1, 255))
def test_a_rule_that_differs_from_a_known_layout_in_any_byte_is_read_as_if_none_were_known(rule, place, flip):
    def read(reply):
        try:
            return list(zip(*decode.flow_entries(bytes(reply))))
        except (ValueError, IndexError, struct.error, RuntimeError):
            return "malformed"

    switch = Switch(1, [])
    switch.receive(encode.flow_mods([rule], 1))
    reply = bytearray(switch.receive(encode.flow_request(None, 9)))
    with mock.patch.object(decode, "_layouts", {}):
        read(reply)
        assert all(decode._layouts.values()) and decode._layouts
        reply[64 + place % (len(reply) - 64)] ^= flip
        quick = read(reply)
    with mock.patch.multiple(decode, _layouts={}, _MOST_LAYOUTS=0):
        assert quick == read(reply)


@given(st.lists(st.tuples(rules(), st.integers(0, 2**64 - 1)), max_size=8, unique_by=lambda one: one[0][0]))
def test_each_rule_comes_with_its_own_counter_and_a_reply_that_is_cut_short_is_malformed(counted):
    entries = []
    for rule, octets in counted:
        switch = Switch(1, [])
        switch.receive(encode.flow_mods([rule], 1))
        entry = switch.receive(encode.flow_request(None, 9))[16:]
        entries.append(entry[:40] + octets.to_bytes(8, "big") + entry[48:])
    reply = bytes(16) + b"".join(entries)
    found, counters = decode.flow_entries(reply)
    assert dict(zip(found, counters.tolist())) == dict(counted)
    for cut in (1, 8) if counted else ():
        with pytest.raises(ValueError):
            decode.flow_entries(reply[:-cut])
