import logging
from collections import Counter

import pytest

from anchor_core.control.commit import Outbox
from anchor_core.control.sessions.goals import Goals
from anchor_core.control.sessions.procedures import Procedures
from anchor_core.control.sessions.relocation import Relocations
from anchor_core.control.sessions.session import Session
from anchor_core.network.flow_table import FlowTable
from anchor_core.pfcp.usage import Meter
from mininet_topos.model import schedule
from mininet_topos.model.tap import Violation


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.CRITICAL)


def test_no_packet_is_lost_without_excuse_in_300_schedules(anchorctl):
    totals = anchorctl("fuzz", "--schedules", 300, "--json")
    assert totals["violations"] == 0
    faults = ("crashes", "upf_deaths", "link_failures", "switches_emptied", "switches_refusing", "failed_starts")
    assert all(totals[fault] >= 10 for fault in faults)
    assert totals["relocations"] > 1000


def test_a_seed_repeats_exactly():
    assert schedule.run_schedule(7) == schedule.run_schedule(7) != Counter()


def test_the_short_cut_for_a_session_that_stays_changes_no_command(monkeypatch):
    def commands():
        with monkeypatch.context() as patch:
            taken = []
            release = Outbox.acknowledge
            patch.setattr(Outbox, "acknowledge", lambda *given: taken.append(release(*given)) or taken[-1])
            for seed in range(25):
                schedule.run_schedule(seed)
        return taken

    verdicts, stays = Counter(), Goals.stays
    monkeypatch.setattr(Goals, "stays", lambda *given: verdicts.update([stays(*given)]) or stays(*given))
    with_it = commands()
    assert verdicts[True] > 100
    monkeypatch.setattr(Goals, "stays", lambda *_: False)
    assert commands() == with_it


def steer_before_copying(monkeypatch):
    def steer(self, session, goal, forced, original=Relocations._steer):
        session.steered_to = goal if goal in session.copies else session.steered_to
        original(self, session, goal, forced)

    monkeypatch.setattr(Relocations, "_steer", steer)


def skip_the_drain(monkeypatch):
    monkeypatch.setattr(schedule, "OPTIONS", schedule.ControlOptions(drain_seconds=0))


def wait_for_no_switch(monkeypatch):
    monkeypatch.setattr(Session, "unconfirmed", property(lambda _: frozenset(), lambda *_: None))


def answer_before_the_upfs_do(monkeypatch):
    monkeypatch.setattr(Procedures, "_any_awaited", lambda *_: False)


def forget_late_reports(monkeypatch):
    monkeypatch.setattr(Meter, "misses_reports", lambda *_: False)


def trust_a_reconnected_switch(monkeypatch):
    def read(self, rules, last, original=FlowTable.read):
        return original(self, [*rules, *self.installed.items()], last)

    monkeypatch.setattr(FlowTable, "read", read)


@pytest.mark.parametrize(
    "break_it",
    [
        steer_before_copying,
        skip_the_drain,
        wait_for_no_switch,
        answer_before_the_upfs_do,
        forget_late_reports,
        trust_a_reconnected_switch,
    ],
)
def test_the_schedules_catch_a_broken_controller(break_it, monkeypatch):
    break_it(monkeypatch)
    with pytest.raises(Violation):
        for seed in range(100):
            schedule.run_schedule(seed)
