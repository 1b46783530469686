"""The shape of `anchor_core.control`: who writes what, what waits for a commit, and what one bad session can do."""

import ast
import re
from collections import Counter, defaultdict
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import anchor_core.control
from anchor_core.control.anchors.anchor import ANCHOR_LIFE
from anchor_core.control.anchors.association import ASSOCIATION_LIFE
from anchor_core.control.life import IllegalTransition
from anchor_core.control.messages import RestSession
from anchor_core.control.sessions import session
from anchor_core.control.sessions.moving.relocation import Relocations
from anchor_core.control.sessions.signalling import admission
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.control.sessions.view import HOLDS
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import templates
from anchor_core.pfcp.data_network import shared
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import pack, parse
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.requests import Requests
from tests.control.bench import B, Bench, C, D
from tests.control.test_smf import GNB_B, GNB_C, N3, UE, cause, establish

CONTROL = Path(anchor_core.control.__file__).parent
ROOT = Path(__file__).parents[2]
LIVES = [
    session.SESSION_LIFE,
    session.COPY_LIFE,
    session.RELOCATION_LIFE,
    session.PROCEDURE_LIFE,
    ANCHOR_LIFE,
    ASSOCIATION_LIFE,
]
MUTATORS = {
    "add",
    "append",
    "clear",
    "discard",
    "extend",
    "pop",
    "popitem",
    "popleft",
    "remove",
    "setdefault",
    "update",
}
# These are owners' parts with methods of those names, and not containers.
NOT_CONTAINERS = {"queue", "table", "tracks"}


def writes(tree):
    """Each (receiver, field) that is assigned to, or whose container is changed. `self.field` has no receiver."""
    for node in ast.walk(tree):
        if isinstance(node, (ast.Attribute, ast.Subscript)) and not isinstance(node.ctx, ast.Load):
            target = node
        elif isinstance(node, ast.Attribute) and node.attr in MUTATORS:
            target = node.value
        else:
            continue
        while isinstance(target, ast.Subscript):
            target = target.value
        if isinstance(target, ast.Attribute) and target.attr not in NOT_CONTAINERS:
            receiver = ast.unparse(target.value)
            yield None if receiver == "self" else receiver, target.attr


def record_fields(sources):
    """How many structs and dataclasses have a field of each name."""
    classes = (
        node for source in sources.values() for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ClassDef)
    )
    records = (
        node
        for node in classes
        if node.decorator_list or {"Struct", "NamedTuple", "Ues"} & {node.name, *map(ast.unparse, node.bases)}
    )
    return Counter(line.target.id for node in records for line in node.body if isinstance(line, ast.AnnAssign))


def writers(sources):
    """The modules that write each field from outside its class. A name that several classes have gets its receiver."""
    found, fields = defaultdict(set), record_fields(sources)
    for module, source in sources.items():
        for receiver, field in writes(ast.parse(source)):
            if receiver:
                found[f"{receiver}.{field}" if fields[field] > 1 else field].add(module)
    return found


def test_each_field_has_one_writing_module():
    sources = {str(path.relative_to(CONTROL)): path.read_text() for path in CONTROL.rglob("*.py")}
    found = writers(sources)
    assert found["steered_to"] == {"sessions/moving/relocation.py"}
    assert {field: modules for field, modules in found.items() if len(modules) > 1} == {}
    # Only records are written from outside their class. Any other attribute is changed by its own class's methods.
    assert {field.rpartition(".")[2] for field in found} <= record_fields(sources).keys()


def test_that_check_sees_a_second_writer():
    found = writers({"a": "session.hold = 1", "b": "self._x.hold, y = 1, 2", "c": "s.copies.pop(1); del t.copies[2]"})
    assert found == {"hold": {"a", "b"}, "copies": {"c"}}


OWNERS = ("fabric", "n4", "anchors", "applications", "planning", "sessions")


@pytest.mark.parametrize("owner", OWNERS)
def test_nothing_outside_an_owner_imports_more_of_it_than_its_entrance(owner):
    outside = [path for path in ROOT.glob("[armi]*/**/*.py") if CONTROL / owner not in path.parents]
    imports = (re.findall(rf"anchor_core\.control\.{owner}\b[\w.]*", path.read_text()) for path in outside)
    assert set().union(*imports) == {f"anchor_core.control.{owner}.{owner}"}


def test_an_entrance_hands_out_none_of_its_parts():
    for owner in Bench().world.controller._owners:
        parts = {name for name, value in vars(owner).items() if type(value).__module__.startswith("anchor_core")}
        assert {name for name in parts if not name.startswith("_")} <= {"view"}
    for path in (CONTROL / "controller.py", CONTROL / "queries.py"):
        assert not re.findall(r"\w(?<!self)\._[a-z]", path.read_text())


def test_only_one_module_patches_the_process():
    patching = r"monkey_patch|gc\.(disable|enable|freeze|set_threshold)|setswitchinterval|register_msg_parser|setrlimit"
    modules = [path.name for path in (ROOT / "ryu_apps").rglob("*.py") if re.search(patching, path.read_text())]
    assert modules == ["patches.py"]


@pytest.mark.parametrize("life", LIVES, ids=lambda life: life.subject)
def test_the_manual_draws_each_life_as_its_table_has_it(life):
    arrows = "".join(f"    {old.value} --> {new.value}: {when}\n" for (old, new), when in life.transitions.items())
    assert f"stateDiagram-v2\n{arrows}```" in (ROOT / "docs" / "architecture.md").read_text(), arrows


def test_a_step_that_a_table_lacks_is_a_bug():
    with pytest.raises(IllegalTransition, match="copy cannot go from DELETED to HELD"):
        session.COPY_LIFE.step(session.DELETED, session.HELD)


def test_every_hold_has_its_sentence():
    assert set(HOLDS) == set(session.Hold)


def test_effects_leave_only_when_their_commit_is_acknowledged_and_in_order():
    controller = Bench().world.controller
    commits = []
    for n in (1, 2, 3):
        controller.provision([RestSession(f"car{n}", bytes([10, 64, 0, n]), n, n, C)])
        commits.append(controller.flush())
    assert all(any(kind == "session" for kind, _ in commit.records) for commit in commits)

    def established(number):
        sent = [datagram for datagram, _ in controller.stored(number).datagrams if datagram[1] == Msg.ESTABLISHMENT]
        return [n for datagram in sent for n in (1, 2, 3) if bytes([10, 64, 0, n]) in datagram]

    assert [established(commits[i].number) for i in (1, 0, 2)] == [[1, 2], [], [3]]


def test_rules_for_a_connection_that_has_ended_do_not_reach_the_next():
    bench = Bench()
    controller = bench.world.controller
    controller.switch_connected(C, {})
    commit = controller.flush()
    controller.switch_disconnected(C)
    assert controller.stored(commit.number).flow_reads == []


def test_a_session_that_raises_is_set_aside_and_retried_with_back_off_while_the_rest_go_on(monkeypatch):
    bench = Bench()
    ill, well, tries = bench.vehicle(C), bench.vehicle(C), []

    def step(self, one, original=Relocations.step):
        if one.ue == ill.name:
            tries.append(bench.world.clock.now)
            raise KeyError("a bug")
        original(self, one)

    monkeypatch.setattr(Relocations, "step", step)
    for vehicle in (ill, well):
        bench.pin(vehicle.name, B)
    bench.run(20)
    assert [round(when - tries[0]) for when in tries] == [0, 1, 3, 7, 15]
    assert [bench.shown(vehicle.name)["anchor"] for vehicle in (ill, well)] == ["c", "b"]
    assert bench.status()["set_aside"] == [{"ue": ill.name, "error": "KeyError: 'a bug'"}]
    bench.world.crash(0.2)
    bench.run(2)
    assert (bench.status()["ready"], bench.status()["sessions_set_aside"]) == (True, 1)
    monkeypatch.undo()
    bench.run(5)
    assert (bench.shown(ill.name)["anchor"], bench.status()["sessions_set_aside"]) == ("b", 0)
    bench.judge.check_tidy()


def test_the_smf_is_answered_about_a_session_that_raises_and_can_delete_it(monkeypatch):
    bench = Bench()
    bench.associate()
    seid = establish(bench)
    bench.run(2)
    monkeypatch.setattr(Relocations, "step", lambda *_: 1 / 0)
    monkeypatch.setattr(Charging, "final_usage", lambda *_: 1 / 0)
    assert cause(bench.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B))) == 77
    assert cause(bench.ask(Msg.DELETION, seid, [])) == 1
    bench.run(10)
    assert (bench.status()["sessions"], bench.world.upfs[CORE][0].sessions) == (0, {})


def test_a_stored_session_that_cannot_be_read_is_named_and_kept_and_the_rest_are_restored():
    bench = Bench()
    bench.vehicle(D)
    bench.world.crash(0.2)
    bench.world.stored["session"]["7"] = b"\x91\x02"
    bench.run(2)
    assert ([one["ue"] for one in bench.status()["set_aside"]], bench.status()["ues"]) == (["session 7"], 1)
    assert bench.world.stored["session"]["7"] == b"\x91\x02"


@given(st.sampled_from(list(SMF_HABITS)), st.lists(st.tuples(st.integers(0, 2**32 - 1), st.booleans()), max_size=4))
def test_the_short_cut_for_handovers_gives_what_the_long_way_does(smf, handovers):
    bench, requests = SHORT_CUT_BENCH, Requests(SMF_HABITS[smf], "127.0.0.9", N3)
    table, wiring = bench.world.controller._sessions._table, bench.world.wiring
    first = admission.admit_establishment(
        table, wiring, "smf", requests.establishment(1, UE, 77, [(Ie.URR_ID, b"\0\0\0\1")], (9, GNB_C))
    )
    one = session.Session(1, "car", shared("", ""), first.rules, first.summary)
    for teid, marker in handovers:
        ies = requests.switch_path((teid, GNB_B), marker)
        short, long = (
            admission.admit_modification(table, wiring, one, pack(ies)),
            admission._admit(table, wiring, None, one, ies),
        )
        assert short.changes is None
        assert sorted(parse(short.rules)) == sorted(parse(long.rules))
        assert (short.summary, short.body, short.quiet_body, short.is_handover) == (
            long.summary,
            long.body,
            long.quiet_body,
            long.is_handover,
        )
        one = session.Session(1, "car", shared("", ""), short.rules, short.summary)


SHORT_CUT_BENCH = Bench()


def test_the_manuals_walks_name_functions_that_exist():
    steps = re.findall(r"^\| \d+ \| `(\S+)`, `(\w+)`", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    assert len(steps) > 15
    assert [step for step in steps if f"def {step[1]}(" not in (CONTROL / step[0]).read_text()] == []
