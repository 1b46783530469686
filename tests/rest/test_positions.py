"""The quick reader of positions must never accept what the careful one refuses, or read it otherwise."""

import itertools
import json
import math

import numpy as np
import pytest

from ryu_apps.rest.positions import _checked, _decoded

NOW = 1.8e9
ABSENT = object()
NUMBERS = [0, -0.5, 90, 90.1, -180, -180.1, 1e12, 1.1e12, 2**63 + 1, 10**400, math.nan, -math.inf]
VALUES = [ABSENT, None, True, "5", "", "\ud800", "[{", [], {}, [[[[[[[[1]]]]]]]], *NUMBERS]
KEYS = ["ue", "x", "y", "lat", "lon", "time", "speed"]


@pytest.mark.parametrize("keys", [("x", "y"), ("lat", "lon"), ("x", "y", "time"), ("x", "y", "lat", "lon", "speed")])
def test_whatever_the_quick_reader_takes_the_careful_one_reads_alike(keys):
    good, taken = {"ue": "car", **{key: i + 1.5 for i, key in enumerate(keys)}}, 0
    for key, value, others, encoding in itertools.product(KEYS, VALUES, (0, 1), ("utf-8", "utf-8-sig")):
        changed = {key: value for key, value in {**good, key: value}.items() if value is not ABSENT}
        data = json.dumps({"positions": [good] * others + [changed]}).encode(encoding)
        if quick := _decoded(data, NOW):
            np.testing.assert_equal(quick, _checked(data, NOW))
            taken += 1
    assert taken > 100


@pytest.mark.parametrize(
    ("fields", "row", "in_degrees"),
    [('"x": 1, "y": 2.5, "speed": 9', [NOW, 1, 2.5], []), ('"lon": 7, "lat": 51, "time": 3', [3, 51, 7], [0])],
)
def test_the_usual_bodies_are_read_quickly(fields, row, in_degrees):
    data = f'{{"positions": [{{"ue": "car", {fields}}}]}}'.encode()
    np.testing.assert_equal(_decoded(data, NOW), (["car"], [row], in_degrees))


@pytest.mark.parametrize("extra", [b'"\xff"', b"[" * 9 + b"]" * 9, b"[" * 100_000])
def test_an_ignored_key_must_be_well_formed_too(extra):
    assert _decoded(b'{"positions": [{"ue": "car", "x": 1, "y": 2, "note": %s}]}' % extra, NOW) is None
