import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from anchor_core import InputError, Topology
from anchor_core.mobility.attachment import Attachment


def chain(xy, **options):
    return Topology([str(i) for i in range(len(xy))], [(i - 1, i, 1) for i in range(1, len(xy))], xy=xy, **options)


def loss(a, b):
    return 46.61 + 36.3 * math.log10(max(math.dist(a, b), 1))


@given(st.integers(1, 60), st.integers(0, 10**6))
def test_attachment_follows_the_path_loss_rule(size, seed):
    rng = np.random.default_rng(seed)
    stations = rng.normal(0, 1, (size, 2)) * rng.choice([5, 300, 9000], (size, 1))
    xy = rng.normal(0, 1, (200, 2)) * rng.choice([5, 300, 9000, 1e5], (200, 1))
    serving = rng.integers(-1, size, 200)
    expected = []
    for point, cell in zip(xy, serving):
        nearest = min(range(size), key=lambda i: math.dist(point, stations[i]))
        better = cell < 0 or loss(point, stations[cell]) - loss(point, stations[nearest]) > 2
        expected.append(nearest if better else cell)
    assert Attachment(chain(stations)).attach(xy, serving).tolist() == expected


def test_shadowing_gives_each_station_its_own_draw():
    attachment = Attachment(chain([(0, 0), (1000, 0)]))
    cells = attachment.attach(np.tile([700.0, 0], (50_000, 1)), np.zeros(50_000, int), 9.83, np.random.default_rng(1))
    assert cells.mean() == pytest.approx(norm.sf(2, 36.3 * math.log10(7 / 3), 9.83 * 2**0.5), abs=0.01)


def test_the_earlier_of_two_equally_near_stations_wins():
    attachment = Attachment(chain([(100, 0), *[(0, 0)] * 7]))
    assert attachment.attach([(50, 0), (3, 3)], [-1, -1]).tolist() == [0, 1]


def test_a_node_that_is_no_cell_serves_nobody():
    assert Attachment(chain([(0, 0), (900, 0)], cells=["1"])).attach([(0, 0)], [-1]).tolist() == [1]


def test_a_ue_with_no_position_keeps_its_cell():
    attachment = Attachment(chain([(0, 0), (900, 0)]))
    assert attachment.attach([(np.nan, np.nan), (0, 0)], [1, 1]).tolist() == [1, 0]
    assert attachment.attach(np.zeros((0, 2)), []).tolist() == []


def test_a_topology_without_coordinates_is_refused():
    with pytest.raises(InputError, match="no coordinates"):
        Attachment(Topology(["a"], []))
