"""A real controller on a real file system, whose disk is a file. A copy of that file is what a power cut leaves."""

import contextlib
import os
import shutil
import subprocess
import threading

import pytest

from ryu_apps.storage.store import Store
from tests.controller.running import Running, session, until
from tests.controller.test_durability import heartbeat


@contextlib.contextmanager
def mounted(image):
    folder = image.with_suffix("")
    folder.mkdir()
    subprocess.run(["mount", "-o", "loop,commit=300", image, folder], check=True)
    try:
        yield folder
    finally:
        subprocess.run(["umount", folder], check=True)


@pytest.fixture
def disk(need, tmp_path):
    need(os.geteuid() == 0 and os.path.exists("/dev/loop-control"), "needs root, and loop devices")
    image = tmp_path / "disk.img"
    subprocess.run(["mkfs.ext4", "-q", image, "32M"], check=True, capture_output=True)
    with mounted(image) as folder:
        yield folder


@contextlib.contextmanager
def after_a_power_cut(disk):
    with mounted(shutil.copy(disk.with_suffix(".img"), disk.with_name("cut.img"))) as folder:
        yield folder


def sessions_in(folder):
    with contextlib.closing(Store(folder)) as store:
        return len(store.load().get("session", ()))


def test_whatever_was_acknowledged_survives_a_power_cut(tmp_path, disk):
    with Running(tmp_path, state_dir=disk / "new" / "state") as controller:
        for number in range(25):
            assert controller.call("PUT", f"/v1/ues/{number}", session(number, "s0"))[0] == 200
        controller.kill()
    with after_a_power_cut(disk) as left:
        assert sessions_in(left / "new" / "state") == 25


def test_a_backup_and_a_restore_survive_a_power_cut(tmp_path, disk, anchorctl):
    with Running(tmp_path) as controller:
        controller.call("PUT", "/v1/ues/car", session(1, "s0"))
        anchorctl("state", "backup", tmp_path / "backup", "--state-dir", tmp_path / "state")
    anchorctl("state", "restore", tmp_path / "backup", "--state-dir", disk / "restored")
    anchorctl("state", "backup", disk / "state.sqlite", "--state-dir", tmp_path / "state")
    with after_a_power_cut(disk) as left:
        assert (sessions_in(left / "restored"), sessions_in(left)) == (1, 1)


def test_a_disk_that_hangs_holds_changes_but_no_heartbeat(tmp_path, disk):
    with Running(tmp_path, state_dir=disk / "state", heartbeat_misses=6) as controller:
        controller.call("PUT", "/v1/ues/early?wait=10", session(1, "s0"))
        stamp, answers = heartbeat(controller), []
        late = threading.Thread(target=lambda: answers.append(controller.call("PUT", "/v1/ues/late", session(2, "s0"))))
        subprocess.run(["fsfreeze", "--freeze", disk], check=True)
        try:
            late.start()
            until(lambda: heartbeat(controller) == stamp and answers)
            assert (answers[0][0], "disk" in controller.get("/v1/status")["errors"]["store"]) == (503, True)
        finally:
            subprocess.run(["fsfreeze", "--unfreeze", disk], check=True)
        until(lambda: controller.call("PUT", "/v1/ues/late?wait=10", session(2, "s0"))[0] == 200)
        assert controller.get("/v1/status")["anchor_failures"] == 0
