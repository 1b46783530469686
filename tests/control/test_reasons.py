"""A UE's reason names the one cause that holds."""

from tests.control.bench import A, Bench, C


def test_a_ue_beyond_failed_links_is_said_to_be_cut_off_from_the_plan():
    bench = Bench(plan={"strategy": "overhead-aware"})
    far, _ = bench.vehicle(C), bench.vehicle(A)
    bench.judge.excused.add("links")
    for end in [end for end in bench.world.plane.far_end if end[0] == C]:
        bench.world.set_link(end, False)
    bench.run(5)
    assert bench.shown(far.name)["reason"] == "Failed links have cut its cell off from the plan's anchors."
