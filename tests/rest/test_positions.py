"""A body of positions, and the bounds on any body."""

import itertools
import json
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.geometry.projection import Projection
from ryu_apps.rest import positions, reading
from ryu_apps.rest.problems import Problem

NOW = 1.8e9
ABSENT = object()
NUMBERS = [0, -0.5, 90, 90.1, -180, -180.1, 1e12, 1.1e12, 2**63 + 1, 10**400, math.nan, -math.inf]
VALUES = [ABSENT, None, True, "5", "", "\ud800", "[{", [], {}, [[[[[[[[1]]]]]]]], *NUMBERS]
KEYS = ["ue", "x", "y", "lat", "lon", "time", "speed"]


@pytest.fixture
def read(monkeypatch):
    monkeypatch.setattr(positions.time, "time", lambda: NOW)

    def read(data):
        try:
            return positions.read_positions(reading.parse_json(data), Projection(51, 7))
        except Problem as refusal:
            return refusal.args

    return read


@pytest.mark.parametrize("keys", [("x", "y"), ("lat", "lon"), ("x", "y", "time"), ("x", "y", "lat", "lon", "speed")])
def test_any_value_in_any_field_is_refused_or_gives_finite_positions(read, keys):
    good, taken = {"ue": "car", **{key: i + 1.5 for i, key in enumerate(keys)}}, 0
    for key, value, others, encoding in itertools.product(KEYS, VALUES, (0, 1), ("utf-8", "utf-8-sig")):
        changed = {key: value for key, value in {**good, key: value}.items() if value is not ABSENT}
        data = json.dumps({"positions": [good] * others + [changed]}).encode(encoding)
        answer = read(data)
        if len(answer) == 3:
            assert np.isfinite(answer[1]).all() and np.isfinite(answer[2]).all()
            taken += 1
    assert taken > 100


def test_a_long_list_keeps_its_order_and_a_fault_far_down_is_named(read):
    items = [{"ue": f"car{i}", "x": i, "y": 0} for i in range(5000)]
    assert read(json.dumps({"positions": items}).encode())[2][:, 0].tolist() == [*range(5000)]
    items[4321]["y"] = "north"
    assert "positions[4321].y" in read(json.dumps({"positions": items}).encode())[0]


@given(st.lists(st.text('a},{]["\\', max_size=12), max_size=6), st.integers(1, 40), st.sampled_from([7, 8]))
def test_only_real_nesting_counts_wherever_the_pieces_end(texts, piece, depth):
    body = texts
    for _ in range(depth):
        body = {"".join(texts): body}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "_PIECE", piece)
        if depth < reading.MAX_NESTING:
            assert reading.parse_json(json.dumps(body).encode()) == body
        else:
            with pytest.raises(Problem, match="nested"):
                reading.parse_json(json.dumps(body).encode())


@pytest.mark.parametrize("item", [b"[],", b"{},", b"0,", b'"",', b'{"a":1,"b":1,"c":1,"d":1,"e":1},'])
def test_32_mib_of_tiny_values_are_refused_before_they_take_memory(item):
    data = b'{"ues": [%s0]}' % (item * ((reading.MAX_BODY - 20) // len(item)))
    tracemalloc.start()
    try:
        with pytest.raises(Problem, match="too many values"):
            reading.parse_json(data)
        assert tracemalloc.get_traced_memory()[1] < len(data)
    finally:
        tracemalloc.stop()


def test_metres_and_degrees_may_share_a_body(read):
    data = b'{"positions": [{"ue": "a", "x": 1, "y": 2.5, "speed": 9}, {"ue": "b", "lon": 7, "lat": 51, "time": 3}]}'
    names, times, xy = read(data)
    assert (names, times.tolist()) == (["a", "b"], [NOW, 3])
    assert xy == pytest.approx(np.array([[1, 2.5], [0, 0]]))


@pytest.mark.parametrize("extra", [b'"\xff"', b"[" * 9 + b"]" * 9, b"[" * 100_000])
def test_an_ignored_key_must_be_well_formed_too(extra):
    with pytest.raises(Problem):
        reading.parse_json(b'{"positions": [{"ue": "car", "x": 1, "y": 2, "note": %s}]}' % extra)
