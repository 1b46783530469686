import json
import shutil
import subprocess
import sys
import tempfile

from anchor_core.errors import InputError
from anchor_lab.emulation.launch import UNSHARE, check_machine, environment
from tests.deploy.conftest import ROOT


def in_namespaces(module, need):
    """Run a module on a copy of the example, and return the JSON that it prints."""
    try:
        check_machine()
    except InputError as lack:
        need(False, str(lack))
    with tempfile.TemporaryDirectory() as folder:  # A short path, for Open vSwitch's sockets.
        shutil.copytree(ROOT / "examples" / "three-gnbs", folder, dirs_exist_ok=True)
        command = [*UNSHARE, sys.executable, "-m", module, folder]
        done = subprocess.run(command, cwd=ROOT, env=environment(), capture_output=True, text=True, timeout=280)
        logs = subprocess.run("tail *.log", shell=True, cwd=folder, capture_output=True, text=True).stdout
    assert done.returncode == 0, done.stderr + logs
    return json.loads(done.stdout)
