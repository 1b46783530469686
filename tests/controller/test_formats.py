"""A state that an earlier format holds opens whole, and what was in flight is finished. Never make its file again.

`format-1-in-flight.sqlite` was written by commit 7704765, while its UPFs and its SMF were silent:

    10.64.0.1  relocates from d to b, with 300 octets of a quota of 1,000 used
    10.64.0.2  hands over to d, as its SMF asked
    10.64.0.3  is being deleted, with 300 octets unreported
    10.64.0.4  was given over REST, and hands over to b and then to d
    10.64.0.5  has a usage report of 600 octets that the SMF has not answered
    10.64.0.8  is being established

`format-2-in-flight.sqlite` and `etcd-format-2-in-flight.json` hold one state, which commit d4b559d wrote. All its UEs
are anchored at c:

    10.64.0.1  was given over REST, and has handed over to d
    10.64.0.2  was given over REST, and hands over to b, which neither UPF has confirmed
    10.64.0.3  has used 600 octets of its quota
    10.64.0.4  hands over to d, as its SMF asked
"""

import shutil
import sqlite3
from pathlib import Path

import pytest

from anchor_core.control.controller import Controller
from anchor_core.control.options import ControlOptions
from anchor_core.control.packing import read_settings
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.rules import summarise
from anchor_core.pfcp.wire import Message, decode, find, find_all, pack, parse
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner
from anchor_lab.model.schedule import ring
from ryu_apps.storage.store import Store

SMF = ("127.0.0.7", 8805)


class Upgraded:
    """The controller on a copy of the file, with switches and UPFs that accept everything."""

    def __init__(self, folder, unix_time=1_800_000_008.0):
        self.store, self.now, self.to_smf, self.to_upfs = Store(folder), 0.0, [], []
        self.stored = self.store.load()
        planner = Planner(PlanSettings(anchors=1))
        self.controller = Controller(*ring(), ControlOptions(), planner, self.stored, self.now, unix_time)
        self._site_at = {site.pfcp: at for at, site in self.controller.wiring.sites.items()}
        self._seids = {
            (site, copy.seid): session.seid
            for session in self.controller._sessions._table.by_seid.values()
            for site, copy in session.copies.items()
        }
        for switch in range(4):
            self.controller.switch_connected(switch, dict.fromkeys(range(20), True))

    def run(self, seconds):
        for _ in range(round(seconds * 50)):
            self.now += 0.02
            commit = self.controller.at(self.now).flush()
            self.store.commit(commit.records)
            effects = self.controller.stored(commit.number)
            for switch in effects.flow_reads:
                self.controller.flows_read(switch, [])
            for switch, _ in effects.batches:
                self.controller.batch_confirmed(switch, [])
            for datagram, peer in effects.datagrams:
                (self.to_smf.extend if peer == SMF else lambda sent, peer=peer: self._accept(*sent, peer))(
                    decode(datagram)
                )

    def _accept(self, request, peer):
        site, ies = self._site_at[peer], [values.cause(1)]
        name = self.controller.wiring.anchor_name(site)
        self.to_upfs.append((name, request))
        seid = None if request.seid is None else self._seids.get((site, request.seid), 0)
        if request.type == Msg.HEARTBEAT:
            ies = [(Ie.RECOVERY_TIME_STAMP, values.octets(self.stored["anchor"][name]["its_stamp"], 4))]
        elif request.type == Msg.ESTABLISHMENT:
            seid = self._seids[site, request.sequence] = values.read_f_seid(request.ies())
            ies.append(values.f_seid(request.sequence, bytes(4)))
        self.controller.datagram_received(Message(request.type + 1, request.sequence, seid, pack(ies)).encode(), peer)


def totals(message, kind):
    return [values.read_volumes(find(parse(report), 66))[0] for report in find_all(message.ies(), kind)]


@pytest.fixture
def folder(tmp_path):
    shutil.copy(Path(__file__).with_name("format-1-in-flight.sqlite"), tmp_path / "state.sqlite")
    return tmp_path


@pytest.mark.parametrize("restarted_at_once", [False, True])
def test_what_format_1_had_in_flight_is_finished(folder, restarted_at_once):
    if restarted_at_once:  # The journal then has records of both formats.
        first = Upgraded(folder)
        first.store.commit(first.controller.flush(3).records)
        first.store.close()
    upgraded = Upgraded(folder)
    upgraded.run(2.8)
    queries = upgraded.controller.queries
    shown = {name[-1]: queries.assignment(name) for name in queries.ue_names()}
    assert {
        name: (ue["cell"], ue["anchor"], ue["state"], ue["sessions"][0]["gnb"][-1]) for name, ue in shown.items()
    } == {
        "1": ("c", "b", "active", "2"),
        "2": ("d", "c", "active", "3"),
        "4": ("d", "c", "active", "3"),
        "5": ("c", "c", "active", "2"),
        "6": ("c", "b", "active", "2"),
        "7": ("c", "d", "active", "2"),
        "8": ("b", "core", "active", "1"),
    }
    responses = {m.seid: (m.type, values.read_cause(m.ies())) for m in upgraded.to_smf if m.type in (51, 53, 55)}
    assert responses == {2: (53, 1), 3: (55, 1), 8: (51, 1)}
    assert [totals(m, Ie.USAGE_IN_DELETION) for m in upgraded.to_smf if m.type == 55] == [[300]]
    assert [(m.seid, totals(m, Ie.USAGE_IN_REPORT)) for m in upgraded.to_smf if m.type == Msg.REPORT] == [(5, [600])]
    updates = [find(m.ies(), Ie.UPDATE_URR) for name, m in upgraded.to_upfs if name == "b" and m.type == 52]
    assert [values.read_volumes(find(parse(urr), Ie.VOLUME_QUOTA))[0] for urr in updates if urr][-1] == 700
    assert not any(m.type == Msg.ASSOCIATION_SETUP for _, m in upgraded.to_upfs)
    assert (queries.status()["sessions_set_aside"], read_settings(upgraded.stored["meta"]["settings"])) == (
        0,
        {"seed": [0, 9]},
    )


def test_the_file_keeps_format_1_until_the_first_commit(folder):
    def version():
        return sqlite3.connect(folder / "state.sqlite").execute("PRAGMA user_version").fetchone()[0]

    upgraded = Upgraded(folder)
    assert version() == 1
    upgraded.run(0.02)
    assert version() == 3


@pytest.mark.parametrize("restarted_at_once", [False, True])
def test_what_format_2_had_in_flight_is_finished(tmp_path, restarted_at_once):
    shutil.copy(Path(__file__).with_name("format-2-in-flight.sqlite"), tmp_path / "state.sqlite")
    if restarted_at_once:
        first = Upgraded(tmp_path, 1_800_000_014.0)
        first.store.commit(first.controller.flush(0).records)
        first.store.close()
    upgraded = Upgraded(tmp_path, 1_800_000_014.0)
    upgraded.run(2.8)
    queries, sessions = upgraded.controller.queries, upgraded.controller._sessions._table.by_seid.values()
    shown = [queries.assignment(name) for name in sorted(queries.ue_names())]
    assert [(ue["cell"], ue["anchor"], ue["state"]) for ue in shown] == [(cell, "c", "active") for cell in "dbcd"]
    assert [summarise(parse(session.rules)).gnb_teid for session in sessions] == [5, 6, 3, 7]
    assert [session.usage.meters[1].towards_quota[0] for session in sessions if session.smf] == [600, 0]
    # These are the requests that d4b559d had sent for 10.64.0.2, so a UPF that got them takes ours for repeats.
    far = "006c000400000002002c00020200000b00{}00a000010b0054000a0100000000060ac80101{}002a000100"
    assert {(name, m.sequence, m.body.hex()) for name, m in upgraded.to_upfs} >= {
        ("core", 6264449, "000a002a" + far.format("18", "")),
        ("c", 6264450, "000a002f" + far.format("1d", "0031000102")),
    }
    assert [(m.seid, values.read_cause(m.ies())) for m in upgraded.to_smf if m.type == 53] == [(4, 1)]
    stored = upgraded.store.load()
    assert "handover" not in stored and "handovers" not in stored["meta"]
