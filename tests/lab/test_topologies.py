"""`mn --custom`, as Debian's own `mn` runs it."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import anchor_core
from anchor_lab.emulation.launch import UNSHARE, environment

FOLDER = Path(__file__).resolve().parents[2] / "mininet_topos"
# Left alone, `mn` raises limits for the whole machine, and after an error it kills processes by name.
TAME_MN = """
import runpy, sys, mininet.clean, mininet.net
mininet.net.Mininet.inited = True
mininet.clean.cleanup = lambda: sys.exit(1)
import mininet.node
mininet.node.RemoteController.checkListening = lambda _: None  # It reads a HELLO's random xid as UTF-8.
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""
SESSION = """
set -e
ip link set lo up
ovsdb-tool create conf.db
ovsdb-server conf.db --remote=punix:db.sock --detach -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --disable-system --detach -vsyslog:off
"$PYTHON" -m anchorctl run --topology "$TOPOLOGY" --anchors 1 --state-dir state >controller.log 2>&1 &
"$@"
"""


def test_the_shipped_cologne_is_the_paper_s(shared):
    shipped = anchor_core.read_topology(FOLDER / "cologne.json")
    real = anchor_core.read_topology(shared / "data/cologne/koln_bs.txt")
    assert (shipped.ids, shipped.links, shipped.core) == (real.ids, real.links, "8")
    assert shipped.xy is None


def test_cologne_builds_in_a_python_without_numpy(lab):
    script = f"""
import runpy, sys
sys.modules["numpy"] = None
topo = runpy.run_path({str(FOLDER / "topologies.py")!r})["topos"]["cologne"]()
print(len(topo.switches()), sum(topo.isSwitch(a) and topo.isSwitch(b) for a, b in topo.links()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["247", "293"]


@pytest.mark.parametrize("kind", ["small", "file"])
def test_the_controller_s_default_numbering_fits_what_mn_builds(lab, tmp_path, kind):
    topology, topo = FOLDER / "small.json", "small"
    if kind == "file":
        topology = tmp_path / "stations.txt"
        topology.write_text("".join(f"cell-{i} {300 * (i % 3)} {300 * (i // 3)}\n" for i in range(6)))
        topo = f"file,{topology}"
    mn = Path(shutil.which("mn"))
    words = [mn.read_text().splitlines()[0][2:].strip(), "-c", TAME_MN, mn, "--custom", FOLDER / "topologies.py"]
    words += ["--topo", topo, "--switch", "ovs,datapath=user", "--controller", "remote,ip=127.0.0.1,port=6653"]
    variables = {**environment(), **{f"OVS_{kind}DIR": str(tmp_path) for kind in ("RUN", "LOG", "DB", "SYSCONF")}}
    variables["PATH"] += f":{Path(sys.executable).parent}"
    done = subprocess.run(
        [*UNSHARE, "sh", "-c", SESSION, "-", *words],
        input="gnb1 ping -c1 -w30 gnb6 || ping -c1 -w30 gnb6\ngnb6 ping -c1 -w30 10.200.0.1\n",
        env={**variables, "PYTHON": sys.executable, "TOPOLOGY": str(topology)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    said = done.stdout + done.stderr
    assert "bytes from 10.200.1.5" in said, said
    assert "bytes from 10.200.0.1" in said, said
