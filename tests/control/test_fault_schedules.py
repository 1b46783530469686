import logging
import os
import subprocess
import sys
from collections import Counter

import pytest

from anchor_core.control.n4 import smfs
from anchor_core.control.sessions.moving.relocation import Relocations
from anchor_core.control.sessions.recovery.cut_off import CutOffWatch
from anchor_core.control.sessions.session import Session, Usage
from anchor_core.control.sessions.signalling.orphans import OrphanChecks
from anchor_core.control.sessions.signalling.procedures import Procedures
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.network import pipeline
from anchor_core.network.flow_table import FlowTable
from anchor_core.pfcp.usage import Meter
from anchor_lab.model import schedule
from anchor_lab.model.tap import Violation
from tests.control.bench import A, B, Bench, C


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.CRITICAL)


@pytest.mark.slow
def test_300_schedules_find_no_violation_and_meet_every_kind_of_trouble(anchorctl):
    totals = anchorctl("fuzz", "--schedules", 300, "--json")
    assert totals["violations"] == 0
    faults = (
        "crashes upf_deaths link_failures partitions switches_emptied switches_refusing batches_half_applied "
        "failed_starts smf_restarts long_outages requests_given_up n2_handovers pagings quotas_used_up queries "
        "takeovers reactions upf_cables_pulled data_paths_broken copies_taken answers_lost answers_too_late"
    )
    assert [fault for fault in faults.split() if totals.get(fault, 0) < 10] == []
    assert totals["relocations"] > 1000 and totals["exact_bills"] > 1000 and totals["named_as_cut_off"] > 0


def test_a_cut_link_excuses_no_packet_that_does_not_cross_it():
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.judge.excused.add("links")
    bench.world.crash(10)
    bench.world.set_link(
        next(end for end, far in bench.world.plane.far_end.items() if (end[0], far[0]) == (A, B)), False
    )
    bench.judge.check()
    anchor = bench.judge.uplink(vehicle)
    bench.world.plane.apply(anchor.switch, (pipeline.TO_HOST, anchor.mac), None)
    bench.world.changes += 1
    with pytest.raises(Violation, match="dropped"):
        bench.judge.check()


@pytest.mark.slow
def test_a_ue_that_moves_on_with_its_paging_unanswered_does_not_hold_up_a_reload(anchorctl):
    totals = anchorctl("fuzz", "--seed", 15833, "--schedules", 1, "--json")
    assert (totals["violations"], totals["reloads"]) == (0, 2)


def test_a_seed_repeats_exactly():
    assert schedule.run_schedule(7) == schedule.run_schedule(7) != Counter()


@pytest.mark.slow
def test_seeds_repeat_in_another_process():
    def totals(hash_seed):
        command = [sys.executable, "-m", "anchorctl", "fuzz", "--schedules=40", "--seed=6000", "--json"]
        return subprocess.check_output(command, env={**os.environ, "PYTHONHASHSEED": hash_seed})

    assert totals("1") == totals("2")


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
    monkeypatch.setattr(Procedures, "any_awaited", lambda *_: False)


def forget_late_reports(monkeypatch):
    monkeypatch.setattr(Meter, "misses_reports", lambda *_: False)


def trust_a_reconnected_switch(monkeypatch):
    def read(self, rules, last, original=FlowTable.read):
        believed = [(match, self.installed(match)) for match in {*self.wanted, *self._outdated}]
        return original(self, [*rules, *(rule for rule in believed if rule[1] is not None)], last)

    monkeypatch.setattr(FlowTable, "read", read)


def repeat_reports_early(monkeypatch):
    monkeypatch.setattr(smfs, "_REPORT_WAITS", (0.25, 0.5, 1.0))


def drop_unacknowledged_usage(monkeypatch):
    monkeypatch.setattr(Reports, "withdraw_all", lambda *given, withdraw=Reports.withdraw_all: withdraw(*given)[:0])


def give_each_copy_the_whole_quota(monkeypatch):
    monkeypatch.setattr(Charging, "limits_left", lambda *_: (b"", False))


def read_no_copy_that_is_left(monkeypatch):
    monkeypatch.setattr(Usage, "has_limits", property(lambda usage: usage.has_quotas))


def look_for_no_orphans(monkeypatch):
    monkeypatch.setattr(schedule, "OUTAGE_SHARE", 1)
    monkeypatch.setattr(OrphanChecks, "ask", lambda *_: None)


def name_nobody_as_cut_off(monkeypatch):
    monkeypatch.setattr(schedule, "OUTAGE_SHARE", 1)
    monkeypatch.setattr(CutOffWatch, "_name", lambda *_: None)


@pytest.mark.parametrize(
    ("break_it", "complaint"),
    [
        (steer_before_copying, "does not hold its session|outdated tunnel"),
        (skip_the_drain, "already on its way"),
        (wait_for_no_switch, "does not hold its session"),
        (answer_before_the_upfs_do, "outdated tunnel|indirectly forwarded"),
        (forget_late_reports, "billed|unreported|holding time"),
        (trust_a_reconnected_switch, "dropped|finds its session|would reach|rules|given up"),
        (repeat_reports_early, "free5GC bills every copy"),
        (drop_unacknowledged_usage, "billed"),
        (give_each_copy_the_whole_quota, "quota|threshold"),
        (read_no_copy_that_is_left, "unreported, with a threshold"),
        (look_for_no_orphans, "the orphans"),
        (name_nobody_as_cut_off, "not named as cut off"),
    ],
)
def test_the_schedules_catch_a_broken_controller(break_it, complaint, monkeypatch):
    break_it(monkeypatch)
    with pytest.raises(Violation, match=complaint):
        for seed in range(200):
            schedule.run_schedule(seed)
