"""The store alone: what goes in comes out, damage is named, and every released format opens."""

import random
import shutil
import sqlite3
from pathlib import Path

import pytest

from anchor_core.control.controller import Controller
from anchor_core.control.options import ControlOptions
from anchor_core.control.packing import pack_record
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner
from anchor_lab.model.schedule import ring
from ryu_apps.storage import store as store_module
from ryu_apps.storage.store import Store, StoreError


def packed(records):
    return {name: None if value is None else pack_record(value) for name, value in records.items()}


def test_the_state_is_the_sum_of_its_commits_and_its_journal_stays_short(tmp_path, monkeypatch):
    monkeypatch.setattr("ryu_apps.storage.journal_index._SLACK", 10)
    monkeypatch.setattr(store_module, "PER_ROW", 3)
    rng, expected, store = random.Random(1), {}, Store(tmp_path)
    for step in range(600):
        records = {("session", str(rng.randrange(60))): rng.choice([None, [step, b"\0"], step]) for _ in range(4)}
        store.commit(packed(records))
        expected = {key: value for key, value in {**expected, **records}.items() if value is not None}
        if rng.random() < 0.05:
            store.close()
            store = Store(tmp_path)
        assert {("session", key): value for key, value in store.load().get("session", {}).items()} == expected
    assert sqlite3.connect(store.path).execute("SELECT count(*) FROM journal").fetchone()[0] < 80


def overwrite(old, new):
    return lambda path: path.write_bytes(path.read_bytes().replace(old, new))


def from_the_future(path):
    sqlite3.connect(path).execute("PRAGMA user_version = 4").connection.close()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: path.write_bytes(b"not a database" * 999), "damaged"),
        (overwrite(b"vehicle-77", b"vehicle-78"), "checksum"),
        (from_the_future, "format 4"),
    ],
)
def test_a_damaged_or_newer_store_is_named_and_left_as_it_is(tmp_path, damage, message):
    store = Store(tmp_path)
    store.commit(packed({("session", str(number)): {"ue": f"vehicle-{number}"} for number in range(500)}))
    store.close()
    damage(store.path)
    before = store.path.read_bytes()
    with pytest.raises(StoreError, match=message):
        Store(tmp_path).load()
    assert store.path.read_bytes() == before


def test_a_state_of_format_1_opens_whole(tmp_path):
    """The file was written in the middle of a relocation and of a handover. It must never be made again."""
    shutil.copy(Path(__file__).with_name("format-1.sqlite"), tmp_path / "state.sqlite")
    planner = Planner(PlanSettings(anchors=1))
    controller = Controller(*ring(), ControlOptions(), planner, Store(tmp_path).load(), 0.0, 1.8e9)
    shown = {name: controller.queries.assignment(name) for name in controller.queries.ue_names()}
    assert {
        name: (ue["cell"], ue["anchor"], ue["target"], ue["pinned"], ue["state"]) for name, ue in shown.items()
    } == {
        "10.64.0.1": ("c", "b", "b", True, "active"),
        "10.64.0.2": ("c", "c", "d", True, "moving"),
        "10.64.0.3": ("b", "d", "d", True, "active"),
    }
    first, second, third = controller._sessions._table.by_seid.values()
    assert (first.summary.teids, first.usage.meters[1].carried[0]) == ((1001,), 123)
    assert [order.kind for order in second.copies[3].requests] == [50]
    assert len(third.procedures) == 1
    status = controller.queries.status()
    assert (status["smfs"], status["paused"], controller.queries.anchors()["drained"]) == (["127.0.0.7"], True, ["a"])
