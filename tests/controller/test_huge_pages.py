from unittest import mock

import pytest

from ryu_apps import huge_pages


@pytest.mark.parametrize(
    ("policy", "megabytes", "passes"),
    [
        ("always [madvise] never", [100, 200], 0),
        ("always [madvise] never", [300, 301, 302, 400], 2),
        ("always madvise [never]", [300], 0),
        ("[always] madvise never", [300], 0),
    ],
)
def test_the_heap_is_moved_when_it_has_grown_and_only_with_the_hosts_leave(policy, megabytes, passes, tmp_path):
    (tmp_path / "policy").write_text(policy)
    left, asked, witness = list(megabytes), [], object()

    def sleep(_):
        left.pop(0)
        if not left:
            (tmp_path / "policy").unlink()

    def execute(move, start, end):
        asked.append(range(start, end))
        move(start, end)

    eventlet = mock.Mock(sleep=sleep, tpool=mock.Mock(execute=execute))
    with mock.patch.multiple(
        huge_pages, POLICY=tmp_path / "policy", eventlet=eventlet, _peak_kib=lambda: left[0] << 10
    ):
        huge_pages.use_when_large()
    assert sum(id(witness) in piece for piece in asked) == passes
