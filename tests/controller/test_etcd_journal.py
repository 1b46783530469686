"""The journal on a real etcd."""

import json
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from ryu_apps.configuration.options import AppOptions
from ryu_apps.storage import store
from ryu_apps.storage.etcd.client import Etcd, delete, get, has_revision, put
from ryu_apps.storage.etcd.journal import Deposed, Journal
from ryu_apps.storage.store import Store, StoreError, Unavailable
from tests.controller.etcd_nodes import EtcdNodes


@pytest.fixture(scope="module")
def nodes(need, tmp_path_factory):
    need(shutil.which("etcd"), "needs etcd: `make test` installs it if there is a micromamba")
    with EtcdNodes(tmp_path_factory.mktemp("etcd")) as running:
        yield running


@pytest.fixture
def etcd(nodes, request):
    return nodes.client(etcd_prefix=f"/{request.node.name}")


def read(etcd):
    journal = Journal(etcd)
    journal.catch_up()
    return journal


def append(journal, etcd, records, send=None):
    journal.append(records, has_revision(etcd.key("seat"), 0), 1, send)


@pytest.mark.parametrize("seed", range(3))
def test_followers_that_lag_by_any_amount_see_what_was_written_and_the_journal_stays_short(etcd, seed, monkeypatch):
    monkeypatch.setattr("ryu_apps.storage.journal_index._SLACK", 20)
    rng, writer, followers, truth = random.Random(seed), read(etcd), [Journal(etcd), Journal(etcd)], {}
    for _ in range(150):
        names = (("session", str(rng.randrange(30))) for _ in range(rng.randint(1, 8)))
        records = {name: rng.randbytes(8) if rng.random() < 0.7 else None for name in names}
        append(writer, etcd, records)
        truth = {name: value for name, value in {**truth, **records}.items() if value}
        for follower, eagerness in zip(followers, (0.5, 0.03)):
            if rng.random() < eagerness:
                follower.catch_up()
                assert follower.records == truth
        if rng.random() < 0.05:  # A takeover.
            followers[0].catch_up()
            writer, followers[0] = followers[0], writer
    assert read(etcd).records == truth
    assert len(etcd.transact([get(etcd.key("journal/"), etcd.key("journal0"))]).ranges[0]) < 60


def test_a_follower_says_that_its_records_are_not_whole_between_the_reads_of_one_catching_up(etcd, monkeypatch):
    monkeypatch.setattr("ryu_apps.storage.etcd.journal._ROWS_PER_READ", 1)
    writer, follower, transact, seen = read(etcd), read(etcd), etcd.transact, []
    for number in range(3):
        append(writer, etcd, {("session", str(number)): b"x"})
    monkeypatch.setattr(etcd, "transact", lambda *given: seen.append(follower.is_whole) or transact(*given))
    follower.catch_up()
    assert (Journal(etcd).is_whole, seen, follower.is_whole) == (False, [True, False, False], True)


def test_a_commit_of_several_transactions_counts_whole_or_not_at_all(etcd):
    noise = random.Random(0).randbytes  # Rows are compressed, so zeros would fit one transaction.
    large, sent = {("session", str(n)): noise(1000) for n in range(3000)}, []

    def dies_after_two(*transaction):
        if len(sent) == 2:
            raise Unavailable("gone")
        sent.append(etcd.transact(*transaction))
        return sent[-1]

    with pytest.raises(Unavailable):
        append(read(etcd), etcd, large, dies_after_two)
    successor = read(etcd)
    assert successor.records == {}
    append(successor, etcd, {("meta", "a"): b"1"})
    assert read(etcd).records == {("meta", "a"): b"1"}
    append(successor, etcd, large)
    assert len(read(etcd).records) == 3001


def test_a_transaction_that_arrives_twice_or_late_does_no_harm(etcd):
    journal, sent = read(etcd), []

    def twice(*transaction):
        sent.append(transaction)
        etcd.transact(*transaction)
        return etcd.transact(*transaction)

    for value in (b"1", b"2"):
        append(journal, etcd, {("meta", "a"): value}, twice)
    etcd.transact(*sent[0])
    assert read(etcd).records == {("meta", "a"): b"2"}


def test_a_leader_that_has_lost_the_seat_writes_nothing(etcd):
    journal = read(etcd)
    etcd.transact([put(etcd.key("seat"), b"another's")])
    with pytest.raises(Deposed):
        append(journal, etcd, {("meta", "a"): b"1"})
    assert read(etcd).records == {}


def test_a_missing_row_and_a_newer_format_are_named(etcd):
    journal = read(etcd)
    for value in (b"1", b"2"):
        append(journal, etcd, {("meta", "a"): value})
    etcd.transact([delete(etcd.key(f"journal/{1:020d}"), b"")])
    with pytest.raises(StoreError, match="row 1 is missing"):
        read(etcd)
    etcd.transact([put(etcd.key("head"), b'{"layout": 2}')])
    with pytest.raises(StoreError, match="upgrade"):
        read(etcd)


def test_layout_1_opens(etcd):
    """The fixture holds what `anchorctl state to-etcd` made of format-1.sqlite. Never write it again."""
    pairs = json.loads(Path(__file__).with_name("etcd-layout-1.json").read_text())
    etcd.transact([put(etcd.key(key), bytes.fromhex(value)) for key, value in pairs.items()])
    assert len(store.unpacked(read(etcd).records)["session"]) > 0


def test_format_2_on_etcd_holds_the_same_records_as_in_sqlite(etcd, tmp_path):
    """`test_formats.py` describes these fixtures, and finishes what they have in flight."""
    pairs = json.loads(Path(__file__).with_name("etcd-format-2-in-flight.json").read_text())
    etcd.transact([put(etcd.key(key), bytes.fromhex(value)) for key, value in pairs.items()])
    shutil.copy(Path(__file__).with_name("format-2-in-flight.sqlite"), tmp_path / store.FILE_NAME)
    assert store.unpacked(read(etcd).records) == Store(tmp_path).load() != {}


@pytest.mark.parametrize("to_a_snapshot", [False, True])
def test_what_etcd_has_lost_is_kept_and_written_back(etcd, to_a_snapshot):
    everything = etcd.key(""), etcd.key("~")
    writer, follower, sleeper = read(etcd), read(etcd), read(etcd)
    append(writer, etcd, {("session", "gone"): b"1", ("session", "kept"): b"2"})
    sleeper.catch_up()
    snapshot = etcd.transact([get(*everything)]).ranges[0] if to_a_snapshot else ()
    append(writer, etcd, {("session", "gone"): None, ("session", "new"): b"3"})
    follower.catch_up()
    etcd.transact([delete(*everything)])
    etcd.transact([put(pair.key, pair.value) for pair in snapshot])
    for journal in (writer, follower, follower):
        journal.catch_up()
        assert (journal.is_ahead, journal.wrote_last, len(journal.records)) == (True, journal is writer, 2)
    append(writer, etcd, {("meta", "a"): b"4"})
    for journal in (writer, follower, sleeper, Journal(etcd)):
        journal.catch_up()
        assert journal.records == {("session", "kept"): b"2", ("session", "new"): b"3", ("meta", "a"): b"4"}
        assert not journal.is_ahead


def test_a_releases_state_goes_to_etcd_and_back_whole_and_overwrites_nothing(nodes, anchorctl, tmp_path):
    (tmp_path / "old").mkdir()
    shutil.copy(Path(__file__).with_name("format-1-in-flight.sqlite"), tmp_path / "old" / store.FILE_NAME)
    where = ("--etcd", nodes.urls[0], "--etcd-prefix", "/moved")
    sessions = anchorctl("state", "to-etcd", tmp_path / "old", *where, "--json")["sessions"]
    assert "already" in anchorctl("state", "to-etcd", tmp_path / "old", *where, status=2).stderr
    assert anchorctl("state", "from-etcd", tmp_path / "new", *where, "--json")["sessions"] == sessions > 0
    assert Store(tmp_path / "new").load() == Store(tmp_path / "old").load()
    assert "no state" in anchorctl("state", "from-etcd", tmp_path / "x", *where[:2], status=2).stderr


def test_tls_and_a_password(nodes, tmp_path):
    key, certificate, password = (str(tmp_path / name) for name in ("key", "certificate", "password"))
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /O=test -keyout {key} -out {certificate}".split()
    subprocess.run(["openssl", *request, "-addext", "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True)
    flags = [
        f"--cert-file={certificate}",
        f"--key-file={key}",
        f"--trusted-ca-file={certificate}",
        "--client-cert-auth",
    ]
    tls = {"etcd_ca": certificate, "etcd_cert": certificate, "etcd_key": key}
    with EtcdNodes(tmp_path, scheme="https", flags=flags) as secure:
        open_client = secure.client(**tls)
        open_client.call("auth/user/add", {"name": "root", "password": "sésame"})
        open_client.call("auth/user/grant", {"user": "root", "role": "root"})
        open_client.call("auth/enable", {})
        Path(password).write_bytes("\ufeffsésame\r\n".encode())
        etcd = secure.client(**tls, etcd_user="root", etcd_password_file=password)
        etcd.call("auth/user/changepw", {"name": "root", "password": "sésame"})  # Which ends its tokens.
        with pytest.raises(Unavailable):
            read(etcd)
        assert read(etcd).records == {}
        for options, said in (({}, "CERTIFICATE_VERIFY_FAILED"), (tls, "permission denied|user name is empty")):
            with pytest.raises(Unavailable, match=said):
                read(Etcd(AppOptions(etcd=tuple(secure.urls), **options)))
