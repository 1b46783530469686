import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.mobility.tracks import DEPTH, Tracks
from anchor_core.mobility.trips import Trips
from anchor_core.trace import Rows


def kept(tracks, row):
    history = tracks.take([row])
    return history.fixes[0, DEPTH - history.count[0] :].tolist()


def report(tracks, *times):
    for time in times:
        tracks.add([0], [time], [[time * 10, 0]])


@given(st.lists(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 300)), max_size=120), max_size=4))
def test_each_row_keeps_the_newest_fix_of_each_of_its_last_seconds(batches):
    tracks, expected, serial = Tracks(), {}, 0
    for number, batch in enumerate(batches):
        fixes = [(row, number * 30 + tenths / 10, serial + k) for k, (row, tenths) in enumerate(batch)]
        serial += len(fixes)
        tracks.add([row for row, _, _ in fixes], [time for _, time, _ in fixes], [(x, 1) for _, _, x in fixes])
        for row, time, x in sorted(fixes):
            expected.setdefault(row, {})[math.floor(time)] = [time, x, 1]
    for row in range(5):
        assert kept(tracks, row) == list(expected.get(row, {}).values())[-DEPTH:]


@given(st.lists(st.dictionaries(st.integers(0, 3), st.integers(-800, 900)), max_size=30))
def test_reports_with_one_fix_for_each_row_are_kept_as_if_each_had_come_twice(reports):
    once, twice = Tracks(), Tracks()
    for number, times in enumerate(reports):
        for tracks, repeats in ((once, 1), (twice, 2)):
            seconds = [number + tenths / 10 for tenths in times.values()] * repeats
            tracks.add([*times] * repeats, seconds, [(second, number) for second in seconds])
    assert [kept(once, row) for row in range(4)] == [kept(twice, row) for row in range(4)]


def test_a_late_fix_is_dropped():
    tracks = Tracks()
    report(tracks, 100, 102, 101, 103, 90, 104, 95)
    assert [time for time, _, _ in kept(tracks, 0)] == [100, 102, 103, 104]


@pytest.mark.parametrize(("times", "left"), [([0, 1], [0, 1]), ([80, 81, 82, 83], [82, 83]), ([1e12, 102], [102])])
def test_a_track_starts_again_when_the_clock_jumps_back(times, left):
    tracks = Tracks()
    report(tracks, 100, 101, *times)
    assert [time for time, _, _ in kept(tracks, 0)] == left


def test_a_reused_row_remembers_nothing():
    tracks = Tracks()
    report(tracks, 10, 11)
    tracks.forget([0, 99])
    history = tracks.take([0, 500])
    assert not history.known.any() and np.isnan(history.last_xy).all() and np.isnan(history.fixes).all()
    report(tracks, 5)
    assert kept(tracks, 0) == [[5, 50, 0]]


def test_a_history_does_not_change_with_its_tracks():
    tracks = Tracks()
    report(tracks, 1, 2)
    history = tracks.take([0])
    report(tracks, *range(3, 40))
    assert history.fixes[0, -2:].tolist() == [[1, 10, 0], [2, 20, 0]]


def test_a_fix_that_is_not_a_number_is_ignored():
    tracks = Tracks()
    tracks.add([0, 0, 0], [1, 2, np.inf], [[1, 1], [np.nan, 2], [3, 3]])
    assert kept(tracks, 0) == [[1, 1, 1]]


def test_training_sees_the_histories_that_the_controller_would_hold():
    rng = np.random.default_rng(0)
    times, xy = rng.uniform(0.1, 2.5, 90).cumsum(), rng.normal(0, 50, (90, 2))
    trips, tracks = Trips.gather([Rows(times, np.zeros(90, int), xy)], 5.0), Tracks()
    compared = 0
    for time, position in zip(times, xy):
        tracks.add([0], [time], [position])
        at = np.flatnonzero(trips.fixes[:, 0] == time)
        if len(at):
            np.testing.assert_array_equal(trips.history(at).fixes, tracks.take([0]).fixes)
            compared += 1
    assert compared == len(set(np.floor(times)))


def test_of_a_long_trace_whole_vehicles_are_kept():
    chunks = [Rows(np.full(500, float(second)), np.arange(500), np.ones((500, 2))) for second in range(40)]
    trips = Trips.gather(chunks, 5.0, most_rows=4000)
    assert 2000 < len(trips) <= 4000
    assert set(np.bincount(trips.trip)) == {40}
    assert trips.share == pytest.approx(len(trips) / 20_000, rel=0.1)
