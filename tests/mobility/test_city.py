import itertools

import numpy as np
import pytest

from anchor_core import read_topology
from anchor_core.files.traces import read_trace
from anchor_core.mobility.city import City
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.run import simulate_slots
from anchor_core.trace import join


@pytest.mark.parametrize("seed", [0, 1])
def test_the_default_strategy_moves_anchors_within_a_minute_and_keeps_doing_so(seed):
    city = City(seed=seed)
    settings = PlanSettings(anchors=10, predictor="lstm" if seed == 0 else "last")
    stopped = [slot["stopped"] for slot in simulate_slots(city.topology, city.trace(205), settings, 9.83, 0)]
    assert len(city.topology.ids) == 247
    assert any(stopped[:12]) and any(stopped[12:24]) and any(stopped[24:])


def test_vehicles_accelerate_turn_and_wait_but_never_jump():
    seconds = list(City(ues=300).trace(120))
    codes, xy = np.array([rows.ue for rows in seconds]), np.array([rows.xy @ [1, 1j] for rows in seconds])
    velocity = np.where(codes[1:] == codes[:-1], np.diff(xy, axis=0), np.nan)
    speed = np.abs(velocity)
    turn = np.abs(np.angle(velocity[2:] * velocity[:-2].conj()))[(speed[2:] > 2) & (speed[:-2] > 2)]
    assert np.nanmax(speed) < 36 and 6 < np.nanmean(speed) < 18
    assert 0.05 < (speed < 0.1).mean() < 0.4
    assert np.nanpercentile(np.abs(np.diff(speed, axis=0)), 99) < 5
    assert 0.01 < (turn > 1).mean() < 0.2


def test_an_endless_trace_keeps_its_size_while_vehicles_come_and_go():
    trace = City(stations=6, ues=20).trace(None)
    seconds = list(itertools.islice(trace, 1500))
    assert all(len(set(rows.ue)) == 20 for rows in seconds)
    codes = set(np.concatenate([rows.ue for rows in seconds]))
    assert 60 < len({trace.names[code] for code in codes}) == len(codes) <= len(trace.names)


def test_the_seed_decides_the_traffic():
    first, again, other = (join(list(City(12, 30, seed).trace(20))).xy for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).any()


def test_the_written_files_read_back_as_the_same_city(anchorctl, tmp_path):
    words = ["generate", "--out", tmp_path, "--stations", 40, "--ues", 50, "--seconds", 32, "--every", 5]
    result, city = anchorctl(*words, "--json"), City(40, 50)
    topology = read_topology(result["topology"])
    assert set(topology.links) == set(city.topology.links) and topology.core == city.topology.core
    rows = join(list(read_trace(result["trace"], topology=topology)))
    assert result["rows"] == len(rows.time) == 7 * 50
    np.testing.assert_allclose(rows.xy, join(list(city.trace(32))[::5]).xy)
    assert "--force" in anchorctl(*words, status=2).stderr


@pytest.mark.parametrize("flag", ["--ues", "--stations", "--seconds", "--every", "--seed"])
def test_a_negative_number_is_refused_and_nothing_is_written(anchorctl, tmp_path, flag):
    assert "-1" in anchorctl("generate", "--out", tmp_path / "city", flag, -1, status=2).stderr
    assert not list(tmp_path.iterdir())
