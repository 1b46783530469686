from ryu_apps.gathering import STEP_SECONDS, Gathering
from tests.control.bench import Bench


def test_only_flushes_that_keep_coming_must_wait_and_a_rest_ends_that():
    gathering = Gathering()
    waits = [gathering.flushed(100 + n / 1000, may_wait=True) for n in range(40)]
    assert waits[:15] == [False] * 15 and waits[25:] == [True] * 15
    assert not gathering.flushed(100.04, may_wait=False)
    assert not any(gathering.flushed(101 + 2 * n * STEP_SECONDS, may_wait=True) for n in range(100))


def test_nothing_lingers_beside_an_smf():
    bench = Bench()
    controller = bench.world.controller
    controller._smfs.dissociate(*controller._smfs.names())
    assert controller.may_linger()
    bench.associate()
    assert not controller.may_linger()
