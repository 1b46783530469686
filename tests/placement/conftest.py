import pytest

import anchor_core


@pytest.fixture(scope="session")
def cologne(shared):
    return anchor_core.read_topology(shared / "data/cologne/koln_bs.txt")
