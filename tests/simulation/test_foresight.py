"""Expected sites, moves that take time, and the fading radio."""

import csv

import numpy as np
import pandas
import pytest

import anchor_core
from anchor_core.foresight import cell_chances
from anchor_core.mobility.city import City
from anchor_core.mobility.fading import Faded
from anchor_core.mobility.habits import Habits
from anchor_core.mobility.visits import Visits
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace, join

RING = Topology("abcdef", [(i, (i + 1) % 6, 1.0) for i in range(6)], sites=["a", "d"], core="a")
ON_THE_RING = {"anchors": 2, "weights": "1,0,0", "strategy": "greedy-average", "react": True}


def circling(vehicles=12, slots=120):
    """Serving cells alone. Each vehicle stays four slots in each."""
    ues, nowhere = np.arange(vehicles), np.full((vehicles, 2), np.nan)
    rows = [Rows(np.full(vehicles, 5.0 * s), ues, np.c_[nowhere, (s + 2 * ues) // 4 % 6]) for s in range(slots)]
    return Trace(lambda: rows, [f"car{ue}" for ue in ues])


def relocations(run):
    rows = pandas.DataFrame(run.ues).sort_values(["ue", "slot"])
    before = rows.groupby("ue")[["anchor", "expected"]].shift()
    rows["foreseen"] = before.expected == rows.anchor
    return rows[(before.anchor != rows.anchor) & (rows.slot > rows.slot.max() / 2)]


def test_from_cells_alone_every_regular_relocation_is_prepared_and_waits_for_no_application():
    run = anchor_core.simulate(RING, circling(), **ON_THE_RING, per_ue=True, move_seconds=4)
    assert list(run.ues) == ["slot", "ue", "cell", "anchor", "latency", "expected"]
    assert len(relocations(run)) > 40 and relocations(run).foreseen.all()
    assert pandas.Series(run.ues["expected"]).notna().mean() < 0.4
    waits = [wait for wait in run.slots["wait_seconds"] if wait is not None]
    assert (waits[0], waits[-1]) == (pytest.approx(4), 0)


def test_a_slow_start_keeps_ues_on_the_core_and_no_delay_changes_nothing():
    plain, timed = (anchor_core.simulate(RING, circling(), **ON_THE_RING, per_ue=on) for on in (False, True))
    assert plain.slots["mean_latency"] == timed.slots["mean_latency"]
    slow = pandas.DataFrame(anchor_core.simulate(RING, circling(), **ON_THE_RING, per_ue=True, start_seconds=12).ues)
    assert slow[slow.anchor != "core"].slot.min() == 3


@pytest.mark.parametrize("predictor", ["lstm", "last"])
def test_no_prediction_uses_the_future(predictor):
    city = City(ues=400)
    rows = join(list(city.trace(150)))
    turned = rows._replace(where=np.where(rows.time[:, None] >= rows.time[0] + 100, rows.where[::-1], rows.where))
    true, false = (
        pandas.DataFrame(
            anchor_core.simulate(
                city.topology,
                Trace(lambda one=one: [one], range(10**6)),
                10,
                predictor=predictor,
                react=True,
                per_ue=True,
            ).ues
        )
        for one in (rows, turned)
    )
    assert true[true.slot < 20].expected.notna().sum() > 50
    assert true[true.slot < 20].equals(false[false.slot < 20]) and not true.equals(false)


def test_prepared_copies_count_against_a_sites_capacity():
    rows = pandas.DataFrame(anchor_core.simulate(RING, circling(), **ON_THE_RING, per_ue=True, site_capacity=7).ues)
    held = rows.melt("slot", ["anchor", "expected"]).query("value in ['a', 'd']").groupby(["slot", "value"]).size()
    assert held.max() == 7 and rows.expected.notna().any()


def test_a_plug_in_predicts_cells_from_their_history():
    def next_cell(history, horizon):
        return np.where(history.cell_seconds[:, 0] >= 15, (history.cells[:, 0] + 1) % 6, history.cells[:, 0])

    settings = {**ON_THE_RING, "react": False}
    own, oracle, none = (
        anchor_core.simulate(RING, circling(), **settings, predictor=one).slots["mean_latency"][10:]
        for one in (next_cell, "oracle", "lstm")
    )
    assert own == oracle and sum(own) < sum(none)


def test_under_fading_vehicles_go_to_and_fro():
    city = City(ues=500)
    rows = pandas.DataFrame(
        [row for part in Faded(city.trace(200), city.topology, 6) for row in zip(part.ue, part.cell)],
        columns=["ue", "cell"],
    )
    changes = rows[rows.groupby("ue").cell.shift() != rows.cell]
    assert 0.1 < (changes.groupby("ue").cell.shift(2) == changes.cell).mean() < 0.6


@pytest.mark.parametrize(("strays", "weight"), [(0, 0.0), (1, 0.3), (5, 1.0)])
def test_beside_a_path_habits_count_as_far_as_ues_are_seen_outside_their_nearest_cells(strays, weight):
    everyone, habits = np.arange(10), Habits.of()
    visits = Visits.none().after(np.full(10, -1), np.zeros(10, int), 5.0)
    for cell in [1, 0] * 5:
        visits = visits.after(everyone, np.full(10, cell), 5.0)
        habits = habits.having_seen(visits, 5.0)
    ahead = np.repeat(np.where(everyone < strays, 2, 0)[:, None], 3, axis=1)
    alone, beside = (cell_chances(habits, visits, each) for each in (None, ahead))
    assert alone.chance[alone.cell == 1].min() > 0.5
    assert beside.chance[beside.cell == 1] == pytest.approx(weight * alone.chance[alone.cell == 1])


def test_a_ue_that_keeps_going_back_is_held_but_ends_on_its_right_anchor():
    cells = [0, 0, 0, *[3, 0] * 12, *[3] * 9]
    rows = [
        Rows(np.array([5.0 * s] * 3), np.arange(3), np.array([[np.nan, np.nan, at] for at in (cell, 0, 3)]))
        for s, cell in enumerate(cells)
    ]
    run = anchor_core.simulate(RING, Trace(lambda: rows, ["car", "x", "y"]), 2, react=True, per_ue=True)
    anchors = [anchor for ue, anchor in zip(run.ues["ue"], run.ues["anchor"]) if ue == "car"]
    assert 3 < sum(a != b for a, b in zip(anchors, anchors[1:])) <= 7 and anchors[-1] == "d"  # Of 25 handovers.


def test_the_commands_take_a_trace_of_cells(anchorctl, tmp_path):
    (tmp_path / "ring.csv").write_text("source,target\n" + "".join(f"{a},{b}\n" for a, b in zip("abcdef", "bcdefa")))
    lines = (
        f"{t},car{ue},{RING.ids[cell]}\n" for rows in circling() for t, ue, cell in zip(rows.time, rows.ue, rows.cell)
    )
    (tmp_path / "cells.csv").write_text("time,id,cell\n" + "".join(lines))
    files = "--topology", tmp_path / "ring.csv", "--trace", tmp_path / "cells.csv", "--sites", "a,d", "--core", "a"
    planning = "--anchors", 2, "--weights", "1,0,0"
    assert anchorctl("forecast", *files, *planning, "--json")["expectations"]["cells"]["prepared"] == 1
    said = anchorctl("simulate", *files, *planning, "--react", "--per-ue", tmp_path / "ues.csv").stdout
    assert "no positions to predict from" in said and "lstm" not in said
    rows = list(csv.DictReader((tmp_path / "ues.csv").read_text().splitlines()))
    assert len(rows) == 12 * 119 and {row["expected"] for row in rows} == {"", "a", "d"}
