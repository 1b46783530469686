import pytest

from anchor_core.errors import naming_flags


@pytest.fixture(autouse=True)
def _messages_as_on_the_command_line():
    with naming_flags():
        yield
