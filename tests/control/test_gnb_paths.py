import random

import pytest

from anchor_core.control.anchors.gnb_paths import GnbPaths
from anchor_core.network.numbering import lab_inventory
from anchor_core.network.wiring import Wiring

IDS = [f"s{i}" for i in range(247)]


@pytest.mark.parametrize("lost", [0, 1, 30, 240, 247])
def test_exactly_the_gnbs_out_of_reach_are_named_with_at_most_ten_echoes_a_round(lost):
    wiring = Wiring(lab_inventory(IDS, [(i, i + 1, 1) for i in range(246)], 0), IDS)
    cells = random.Random(lost).sample(range(247), lost)
    paths, silent = GnbPaths(wiring, 0), {wiring.gnb_address[cell] for cell in cells}
    for _ in range(150):
        asked = paths.next_round()
        assert len(asked) <= (10 if lost or paths.proven() < 247 else 2)
        for gnb in set(asked) - silent:
            paths.answered(gnb)
    assert paths.proven() == 247 - lost
    # A UPF that answers no echo at all says nothing of any one gNB.
    assert paths.unreached() == (sorted(IDS[cell] for cell in cells) if lost < 247 else [])
