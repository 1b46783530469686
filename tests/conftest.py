import json
import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session", autouse=True)
def _state_home_of_shared_fixtures(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state-home"))


@pytest.fixture(autouse=True)
def state_home(_state_home_of_shared_fixtures, monkeypatch):
    """Where a controller keeps its state by default. No test writes to the real home, or finds another's state."""
    folder = Path(os.environ["XDG_STATE_HOME"], uuid.uuid4().hex)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    return folder


@pytest.fixture(scope="session")
def need():
    """need(present, why): skip a test that lacks something. In CI nothing may be lacking."""

    def check(present, why):
        if not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(why)

    return check


@pytest.fixture(scope="session")
def shared(need):
    """The folder of public data and reference answers, which may not be redistributed with the project."""
    folder = ROOT.parent / "shared"
    need((folder / "data").is_dir(), f"needs the public data sets in {folder}")
    return folder


@pytest.fixture(params=["os-ken", "ryu"])
def command(request, need, monkeypatch):
    """What `Running` takes to start the controller on each framework."""
    if request.param == "os-ken":
        return None
    need(os.environ.get("RYU_MANAGER"), "needs RYU_MANAGER, the path of a stock ryu-manager")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return [os.environ["RYU_MANAGER"], "ryu_apps.anchor", "ryu.app.ofctl_rest"]


@pytest.fixture(scope="session")
def current_etcd(need):
    program = ROOT / ".tools/etcd/usr/bin/etcd"
    need(program.exists(), "needs a current etcd: `make test` fetches it on Debian")
    return program


@pytest.fixture(params=["oldest etcd", "current etcd"])
def etcd_program(request, need):
    need(shutil.which("etcd"), "needs etcd: `make test` installs it if there is a micromamba")
    return "etcd" if request.param == "oldest etcd" else request.getfixturevalue("current_etcd")


@pytest.fixture(scope="session")
def anchorctl():
    """anchorctl(*words, status=0): run the command. With --json and success, return its object, else the process."""

    def run(*words, status=0, **options):
        command = [sys.executable, "-m", "anchorctl", *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return json.loads(done.stdout) if "--json" in words and status == 0 else done

    return run
