import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core import InputError
from anchor_core.mobility import motion
from anchor_core.mobility.city import City
from anchor_core.mobility.lstm import DEFAULT_MODEL, read_model
from anchor_core.mobility.predictors import load_predictor
from anchor_core.mobility.tracks import Tracks

LSTM, VELOCITY, LAST = map(load_predictor, ["lstm", "velocity", "last"])


def history_of(times, xy):
    tracks = Tracks()
    tracks.add(np.zeros(len(times), int), times, xy)
    return tracks.take([0])


def rmse(predict, history, horizon, truth):
    return np.sqrt(((predict(history, horizon) - truth) ** 2).sum(axis=1).mean())


@pytest.fixture(scope="module")
def drive():
    """(seconds, vehicles, 2) of vehicles that stay on the road, in a city that the shipped model has not seen."""
    seconds = list(City(ues=5000, seed=7).trace(125))
    stays = seconds[0].ue == seconds[-1].ue
    return np.array([rows.xy[stays] for rows in seconds])


def test_velocity_and_last_give_the_obvious_answers():
    history = history_of([0, 4, 6], [(0, 0), (10, 10), (30, 0)])
    assert VELOCITY(history, 5).tolist() == [[80, -25]]
    assert LAST(history, 5).tolist() == [[30, 0]]


def test_velocity_is_not_taken_between_two_fixes_a_moment_apart():
    history = history_of([0, 1.99, 2], [(0, 0), (25, 0), (20, 0)])
    assert VELOCITY(history, 5).tolist() == [[70, 0]]


@pytest.mark.parametrize("predict", [LSTM, VELOCITY, LAST])
def test_a_new_or_parked_ue_stays_put_and_an_unseen_one_has_no_answer(predict):
    tracks = Tracks()
    tracks.add([0, *[1] * 30], [0, *range(30)], [(5, 6), *[(7, 8)] * 30])
    np.testing.assert_array_equal(predict(tracks.take([0, 1, 2]), 5), [(5, 6), (7, 8), (np.nan, np.nan)])
    assert predict(tracks.take([]), 5).shape == (0, 2)


@given(st.lists(st.floats(1, 9), min_size=1, max_size=30), st.sampled_from([1.0, 5.0, 30.0]))
def test_uneven_fixes_are_resampled_along_straight_lines(gaps, horizon):
    times = 1.7e9 + np.cumsum([0, *gaps])
    path = np.cumsum(np.random.default_rng(len(gaps)).normal(0, 5, (len(times), 2)), axis=0)
    seen = motion.describe(history_of(times, path), horizon)
    ticks = np.arange(-20, 1) * horizon / 5
    expected = np.interp(ticks, times[-21:] - times[-1], path[-21:] @ [1, 1j])
    moves = (seen.steps[:, 0, :5] + 1j * seen.steps[:, 0, 5:10] / 3).ravel() * seen.unit[0] * horizon / 5
    np.testing.assert_allclose(moves, np.diff(expected), atol=1e-3)


@given(st.floats(0, 6.28), st.floats(-5e6, 5e6))
def test_the_shipped_model_does_not_care_where_the_city_is_or_which_way_is_north(angle, shift):
    times = np.arange(15.0)
    path = 9 * times + 0.2j * times**2

    def forecast(points):
        return LSTM(history_of(times, np.column_stack([points.real, points.imag])), 5)[0] @ [1, 1j]

    turn = np.exp(1j * angle)
    assert abs(forecast(path * turn + shift) - (forecast(path) * turn + shift)) < 0.01


@pytest.mark.parametrize("speed", [1.4, 14, 33, 90, 600])
@pytest.mark.parametrize("horizon", [0.2, 5, 12])
def test_steady_motion_at_any_speed_is_carried_on(speed, horizon):
    history = history_of(np.arange(25), np.arange(25)[:, None] * [speed, 0])
    assert rmse(LSTM, history, horizon, [(24 + horizon) * speed, 0]) < 0.35 * speed * horizon


@pytest.mark.parametrize("xs", [[0, 10, 20, 5000], [0, 10, 5000, 30]], ids=["away", "and back"])
def test_a_gps_glitch_is_not_taken_for_speed(xs):
    assert LSTM(history_of(range(4), [(x, 0) for x in xs]), 5).tolist() == [[xs[-1], 0]]


FEEDS = {
    "1 Hz": range(30, 61),
    "every 5 s": range(0, 61, 5),
    "uneven": [31, 32, 39, 41, 48, 49, 50, 57, 60],
    "two fixes": [59, 60],
    "every 30 s": [0, 30, 60],
}


@pytest.mark.parametrize("horizon", [2, 5, 15, 60])
@pytest.mark.parametrize("feed", FEEDS)
def test_the_shipped_model_is_sound_for_any_feed_and_slot_length(drive, feed, horizon):
    tracks, rows = Tracks(), np.arange(drive.shape[1])
    for second in FEEDS[feed]:
        tracks.add(rows, np.full(len(rows), second), drive[second])
    lstm, *simple = (rmse(each, tracks.take(rows), horizon, drive[60 + horizon]) for each in (LSTM, VELOCITY, LAST))
    assert lstm < min(simple) * (1.05 if feed in ("two fixes", "every 30 s") else 1)


def test_a_ues_forecast_does_not_depend_on_the_rest_of_the_fleet(drive):
    tracks, rows = Tracks(), np.arange(drive.shape[1])
    for second in range(10):
        tracks.add(rows, np.full(len(rows), second), drive[second])
    np.testing.assert_allclose(LSTM(tracks.take(rows), 5)[::97], LSTM(tracks.take(rows[::97]), 5), atol=1e-3)


def test_inference_does_not_import_torch():
    code = "from tests.mobility.test_predictors import *; LSTM(history_of([0, 1], [(0, 0), (9, 0)]), 5)"
    subprocess.run([sys.executable, "-c", code + "; assert 'torch' not in sys.modules"], check=True)


def altered(**changes):
    with np.load(DEFAULT_MODEL) as model:
        arrays = {name: array for name, array in {**model, **changes}.items() if array is not None}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


BAD_MODELS = {
    "newer than": altered(version=2, horizon=None),
    "no 'head.bias'": altered(**{"head.bias": None}),
    "head.bias is not": altered(**{"head.bias": np.full(12, np.nan)}),
    "head.weight is not": altered(**{"head.weight": np.zeros((3, 3))}),
    "horizon is not positive": altered(horizon=0.0),
    "allow_pickle": altered(horizon=np.array(print, object)),
    "not a model": pickle.dumps({}),
    "damaged": DEFAULT_MODEL.read_bytes()[:5000],
}


@pytest.mark.parametrize("cause", BAD_MODELS)
def test_a_bad_model_file_is_refused_with_its_cause(tmp_path, cause):
    (tmp_path / "model").write_bytes(BAD_MODELS[cause])
    with pytest.raises(InputError, match=f"model: .*{cause}"):
        read_model(tmp_path / "model")


def east(history, horizon):
    return history.last_xy + np.array([horizon, 0])


def flat(history, horizon):
    return history.last_time


def test_a_users_predictor_is_loaded_by_name_and_its_answer_checked():
    tracks = Tracks()
    tracks.add([1], [0], [(1, 2)])
    np.testing.assert_array_equal(load_predictor(f"{__name__}:east")(tracks.take([0, 1]), 5), [(np.nan,) * 2, (6, 2)])
    with pytest.raises(InputError, match="returned shape"):
        load_predictor(f"{__name__}:flat")(tracks.take([1]), 5)


@pytest.mark.parametrize("name", ["psychic", "no_such_module:f", "math:nothing", "math:pi", ":f"])
def test_an_unknown_predictor_is_refused(name):
    with pytest.raises(InputError, match=name):
        load_predictor(name)


def erratic(rng, ues):
    tracks, rows, velocity = Tracks(), np.arange(ues), rng.normal(0, 12, (ues, 2)) * (rng.random((ues, 1)) < 0.8)
    xy = rng.uniform(-500, 3500, (ues, 2))
    for second in range(6):  # Some have one fix or none, and some jump.
        xy = xy + velocity + rng.normal(0, 500, (ues, 2)) * (rng.random((ues, 1)) < 0.02)
        seen = rng.random(ues) < 0.6
        tracks.add(rows[seen], np.full(seen.sum(), second), xy[seen])
    return tracks.take(rows)


@pytest.mark.parametrize("trust", [1, 1000])
def test_even_a_wild_model_changes_a_velocity_by_no_more_than_its_size_and_10_metres_a_second(trust):
    history = erratic(np.random.default_rng(0), 2000)
    history = history[history.known]
    straight = VELOCITY(history, 5)
    limit = np.hypot(*(straight - history.last_xy).T) + 50
    share = np.hypot(*(LSTM.hedged(trust)(history, 5) - straight).T) / limit
    assert share.max() <= 1 + 1e-6
    assert (np.median(share) > 0.99) == (trust > 1)


def test_one_pass_gives_the_position_at_each_horizon():
    history = erratic(np.random.default_rng(0), 300)
    each = [LSTM(history, horizon) for horizon in (2.0, 10.0)]
    assert np.allclose(LSTM.path(history, [2.0, 10.0]), each, equal_nan=True)
