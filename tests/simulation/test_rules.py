"""The rules of time and scoring, on traces small enough to work out on paper."""

import numpy as np
import pytest

from anchor_core import InputError, Topology
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.replay import replay
from anchor_core.simulation.rounds import rounds
from anchor_core.simulation.run import half_width, simulate, simulate_slots
from anchor_core.trace import Rows, Trace

pytestmark = pytest.mark.filterwarnings("ignore:.*--max-gap")

# Five stations in a line, 1 km apart. The core is in the middle, at 2.
LINE = Topology("01234", [(i, i + 1, 1) for i in range(4)], xy=[(1000 * i, 0) for i in range(5)])


def trace(*rows):
    """Of (time, UE, km along the line), one row to a chunk."""
    chunks = [Rows(np.array([float(t)]), np.array([ue]), np.array([[km * 1000.0, 0]])) for t, ue, km in sorted(rows)]
    return Trace(lambda: chunks, "abcdefghij")


def slots(*rows, keys, max_gap=0, **settings):
    settings = PlanSettings(**{"anchors": 1, "strategy": "overhead-aware", "predictor": "last", **settings})
    return [tuple(map(record.get, keys)) for record in simulate_slots(LINE, trace(*rows), settings, 0, max_gap)]


def test_slots_count_from_the_first_row_and_sample_the_last():
    rows = trace((102.1, 0, 0), (107.0, 0, 1), (107.1, 0, 2), (118, 0, 4))
    found = [(slot.index, slot.cells.tolist(), slot.left.tolist()) for slot in replay(LINE, rows, shadowing=0)]
    assert found == [(0, [1], []), (1, [2], []), (2, [], [0]), (3, [4], [])]


def test_a_boundary_belongs_to_the_later_slot_despite_rounding():
    rows = trace(*((1716483600.1 + k / 10, 0, 0) for k in range(30)))
    assert [len(slot.rows.time) for slot in replay(LINE, rows, slot_seconds=0.1)] == [1] * 30


def test_the_plan_sees_nothing_of_its_slot_but_the_oracle_does():
    rows, keys = [(0, 0, 0), (5, 0, 4), (10, 0, 4)], ("sites", "f1", "f2", "f3", "objective")
    assert slots(*rows, keys=keys) == [
        (["0"], 4, 1, 0, pytest.approx(0.5 * 4 / 4 + 0.25 * 1 / 5)),
        (["4"], 0, 1.1, 4, pytest.approx(0.25 * 1.1 / 5 + 0.25 * 4 / 4)),
    ]
    assert slots(*rows, keys=keys[:4], predictor="oracle") == [(["4"], 0, 1, 0), (["4"], 0, 0, 0)]


def test_a_ue_that_returns_is_new_and_on_the_core():
    stays = [(t, 0, 0) for t in (0, 5, 10, 15, 20)]
    found = slots(*stays, (0, 1, 0), (5, 1, 0), (15, 1, 0), (20, 1, 0), keys=("ues", "newcomers", "f1", "mean_latency"))
    assert found == [(2, 0, 0, 0), (1, 0, 0, 0), (2, 1, 2, 1), (2, 0, 0, 0)]


def test_a_planned_move_counts_even_if_the_ue_then_leaves():
    found = slots((0, 0, 0), (5, 0, 4), (10, 1, 2), keys=("f3", "relocations", "f1"))
    assert found == [(0, 0, 4), (4, 1, 0)]


def test_max_gap_holds_a_ue_at_its_last_position():
    rows, keys = [(0, 0, 0), (20, 0, 0)], ("slot", "ues", "newcomers", "f1")
    assert slots(*rows, keys=keys, max_gap=15) == [(k, 1, 0, 0) for k in (1, 2, 3, 4)]
    assert slots(*rows, keys=keys, max_gap=10) == [(1, 1, 0, 0), (2, 1, 0, 0), (3, 0, 0, None), (4, 1, 1, 2)]


def test_years_without_vehicles_are_skipped_and_not_scored():
    rows = trace((0, 0, 0), (5, 0, 0), (1e9, 0, 0))
    result = simulate(LINE, rows, PlanSettings(anchors=1, predictor="last"), shadowing=0)
    assert (result["slots"], result["f1"]) == (3, 1)


def test_a_newcomer_inherits_no_track_from_a_ue_that_left():
    rows = trace((0, 0, 0), (5, 1, 1), (10, 1, 2), (15, 1, 3))
    played = rounds(LINE, rows, PlanSettings(predictor="velocity"), [0], 0, 0)
    assert [each[0].predicted.tolist() for each in played] == [[], [0], [1], [3]]


def test_the_tail_and_the_ues_that_fit_nowhere_are_reported():
    rows = [(t, ue, 4 if ue == 9 else 0) for t in (0, 5) for ue in range(10)]
    keys = ("f1", "p99_latency", "mean_latency", "overflow")
    assert slots(*rows, keys=keys) == [(0, 4, 0.4, 0)]
    assert slots(*rows, keys=["overflow"], site_capacity=7) == [(3,)]


def test_a_trace_of_one_slot_is_refused():
    with pytest.raises(InputError, match="first slot"):
        slots((0, 0, 0), (4, 0, 0), keys=())


def test_a_short_series_gets_students_interval():
    assert half_width(np.array([1.0, 2, 3, 4, 5])) == pytest.approx(2.776 * (2.5 / 5) ** 0.5, rel=1e-3)


def test_the_interval_covers_the_mean_of_slots_that_resemble_each_other():
    noise = np.random.default_rng(0).normal(size=(400, 1009))
    series = [np.convolve(row, np.ones(10), "valid") for row in noise]
    assert 0.9 < np.mean([abs(values.mean()) < half_width(values) for values in series]) < 0.98


def test_a_replayed_log_of_serving_cells_has_handovers_and_no_positions():
    rows = Rows(np.array([0.0, 5.0]), np.array([0, 0]), np.array([[np.nan, np.nan, 4], [np.nan, np.nan, 1]]))
    assert [(slot.cells.tolist(), len(slot.rows.time)) for slot in replay(LINE, [rows])] == [([4], 0), ([1], 0)]
    with pytest.raises(InputError, match="'1', which is not a cell"):
        list(replay(LINE.restricted(cells=["4"]), [rows]))
