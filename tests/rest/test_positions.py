"""A body of positions is read alike whether it is decoded at once or in pieces."""

import itertools
import json
import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.projection import Projection
from ryu_apps.rest import positions
from ryu_apps.rest.problems import Problem

NOW = 1.8e9
ABSENT = object()
NUMBERS = [0, -0.5, 90, 90.1, -180, -180.1, 1e12, 1.1e12, 2**63 + 1, 10**400, math.nan, -math.inf]
VALUES = [ABSENT, None, True, "5", "", "\ud800", "[{", [], {}, [[[[[[[[1]]]]]]]], *NUMBERS]
KEYS = ["ue", "x", "y", "lat", "lon", "time", "speed"]


@pytest.fixture
def read(monkeypatch):
    monkeypatch.setattr(positions.time, "time", lambda: NOW)

    def read(data, at_once=1 << 20):
        monkeypatch.setattr(positions, "_AT_ONCE", at_once)
        try:
            return positions.read_positions(data, Projection(51, 7))
        except Problem as refusal:
            return refusal.args

    return read


@pytest.mark.parametrize("keys", [("x", "y"), ("lat", "lon"), ("x", "y", "time"), ("x", "y", "lat", "lon", "speed")])
def test_a_body_gives_the_same_at_once_and_in_pieces(read, keys):
    good, taken = {"ue": "car", **{key: i + 1.5 for i, key in enumerate(keys)}}, 0
    for key, value, others, encoding in itertools.product(KEYS, VALUES, (0, 1), ("utf-8", "utf-8-sig")):
        changed = {key: value for key, value in {**good, key: value}.items() if value is not ABSENT}
        data = json.dumps({"positions": [good] * others + [changed]}).encode(encoding)
        answer = read(data)
        np.testing.assert_equal(answer, read(data, at_once=0))
        if len(answer) == 3:
            assert np.isfinite(answer[1]).all() and np.isfinite(answer[2]).all()
            taken += 1
    assert taken > 100


TRICKY = st.text('a},{]["\\ :', max_size=5)


@given(st.lists(TRICKY, max_size=6), st.integers(1, 60), st.sampled_from([None, 1]), st.integers(0, 10**4), TRICKY)
def test_wherever_a_body_is_cut_or_damaged_it_gives_the_same_as_when_read_whole(names, piece, indent, at, stray):
    items = [{"ue": name, "x": i, "y": -i, "time": 1} for i, name in enumerate(names)]
    text = json.dumps({"positions": items}, indent=indent)
    at %= len(text) + 1

    def outcome(body, **settings):
        with mock.patch.multiple(positions, time=mock.Mock(time=lambda: NOW), **settings):
            try:
                return positions.read_positions(body.encode(), None)
            except Problem as refusal:
                return refusal.args

    assert outcome(text, _PIECE=piece)[0].tolist() == [*map(hash, names)]
    for body in (text, text[:at] + stray + text[at:], text[:at] + text[at + 1 :]):
        np.testing.assert_equal(outcome(body, _PIECE=piece), outcome(body, _AT_ONCE=0))


def test_a_plain_body_takes_the_quick_way():
    data = json.dumps({"positions": [{"ue": f"car{i}", "x": i, "y": 0} for i in range(1000)]}).encode()
    sizes = [len(items) for items in positions._plain_pieces(data)]
    assert sum(sizes) == 1000 and max(sizes) < 200


def test_metres_and_degrees_may_share_a_body(read):
    data = b'{"positions": [{"ue": "a", "x": 1, "y": 2.5, "speed": 9}, {"ue": "b", "lon": 7, "lat": 51, "time": 3}]}'
    hashes, times, xy = read(data)
    assert (hashes.tolist(), times.tolist()) == ([hash("a"), hash("b")], [NOW, 3])
    assert xy == pytest.approx(np.array([[1, 2.5], [0, 0]]))


@pytest.mark.parametrize("extra", [b'"\xff"', b"[" * 9 + b"]" * 9, b"[" * 100_000])
def test_an_ignored_key_must_be_well_formed_too(extra):
    with pytest.raises(Problem):
        positions.read_positions(b'{"positions": [{"ue": "car", "x": 1, "y": 2, "note": %s}]}' % extra, None)
