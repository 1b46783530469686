import os

import pytest

from anchor_core.errors import InputError
from anchor_lab.emulation.launch import check_machine


@pytest.fixture(scope="session")
def lab(need):
    """Root, Mininet, Open vSwitch and the other programs."""
    try:
        check_machine(capture=True)
    except InputError as lack:
        need(False, str(lack))


@pytest.fixture(scope="session")
def open5gs():
    if not os.environ.get("OPEN5GS_UPFD"):
        pytest.skip("set OPEN5GS_UPFD to the path of an open5gs-upfd")
    return os.environ["OPEN5GS_UPFD"]
