"""Who compacts etcd's history, and what is said if nobody can."""

import pytest

from ryu_apps.storage.etcd.client import Full, put
from ryu_apps.storage.etcd.history import History
from ryu_apps.storage.store import Unavailable
from tests.controller.etcd_nodes import EtcdNodes

MIB = 1 << 20


def write(etcd):
    return etcd.transact([put(etcd.key("a"), b"1")]).revision


def is_kept(etcd, revision):
    try:
        return bool(etcd.call("kv/range", {"key": etcd.key("a"), "revision": revision}))
    except Unavailable as error:
        assert "compacted" in str(error)
        return False


@pytest.mark.parametrize("allowed", [True, False])
def test_only_much_of_our_own_writing_compacts_and_only_what_came_before_it(tmp_path, etcd_program, allowed):
    with EtcdNodes(tmp_path, program=etcd_program) as nodes:
        etcd = nodes.client()
        old = write(etcd)
        write(etcd)
        History(etcd, allowed).tend(0)
        recent = write(etcd)
        for _ in range(2):  # Each is a process that does not last long.
            assert is_kept(etcd, old)
            History(etcd, allowed).tend(100 * MIB)
        assert (is_kept(etcd, old), is_kept(etcd, recent)) == (not allowed, True)


def test_a_user_that_may_not_compact_is_told_until_someone_else_does(tmp_path, current_etcd, caplog):
    with EtcdNodes(tmp_path, program=current_etcd) as nodes:
        user = nodes.add_user()
        etcd, root = nodes.client(**user), nodes.client(**{**user, "etcd_user": "root"})
        history = History(etcd, True)
        history.tend(0)
        assert "--auto-compaction-retention" in caplog.text and not history.trouble
        history.tend(4 * MIB)
        assert "role root" in history.trouble
        root.call("kv/compaction", {"revision": write(etcd)})
        history.tend(200 * MIB)
        assert not history.trouble
        history.tend(300 * MIB)
        assert "--auto-compaction-retention" in history.trouble


def test_a_full_etcd_is_named_with_its_cure(tmp_path, etcd_program):
    with EtcdNodes(tmp_path, program=etcd_program, flags=[f"--quota-backend-bytes={MIB}"]) as nodes:
        etcd = nodes.client()
        with pytest.raises(Full, match="alarm disarm"):
            etcd.transact([put(etcd.key("a"), bytes(MIB))])
