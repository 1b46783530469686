"""Topologies for Mininet's own command, numbered as the controller expects when it has no inventory:

    sudo mn --custom mininet_topos/topologies.py --topo small --controller remote,ip=127.0.0.1,port=6653

`--topo cologne` has the paper's 247 stations, and `--topo file,PATH` takes whatever `anchorctl topology` reads.
`mn` runs this file through `exec` in the system's Python, so it has no `__file__`, and nothing may need NumPy.
"""

import inspect
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

_HERE = Path(inspect.getfile(lambda: None)).resolve().parent
if str(_HERE.parent) not in sys.path:
    sys.path.append(str(_HERE.parent))


def _from_export(path: Path) -> Any:
    from anchor_core.network.numbering import lab_inventory
    from mininet_topos.layout import Layout
    from mininet_topos.namespaces import has_ipv6
    from mininet_topos.nodes import InventoryTopo

    document = json.loads(path.read_text())
    nodes = document["nodes"]
    index = {node["id"]: i for i, node in enumerate(nodes)}
    links = [(index[link["source"]], index[link["target"]], link.get("latency", 1)) for link in document["edges"]]
    cells, sites = ([i for i, node in enumerate(nodes) if node.get(role, True)] for role in ("cell", "site"))
    inventory = lab_inventory(list(index), links, index[document["graph"]["core"]], cells=cells, sites=sites)
    return InventoryTopo(Layout(inventory, has_ipv6()))


def _from_file(path: str = "", **options: Any) -> Any:
    """`options` are those of `anchorctl topology`, as in `--topo file,stations.txt,link_range=800`."""
    beside = [folder / name for folder in list(_HERE.parents)[:5] for name in (".venv/bin/anchorctl", "bin/anchorctl")]
    anchorctl = shutil.which("anchorctl") or next((str(found) for found in beside if found.exists()), None)
    if not path or not anchorctl:
        sys.exit('--topo file,PATH needs a path, and `anchorctl` to read it: run `sudo env PATH="$PATH" mn ...`')
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    with tempfile.TemporaryDirectory() as folder:
        export = Path(folder, "topology.json")
        # An exception would make `mn` clean up, which kills other users' Mininets by name.
        if subprocess.run([anchorctl, "topology", str(path), *flags, "--export", str(export)]).returncode:
            sys.exit(2)
        return _from_export(export)


topos = {
    "cologne": lambda: _from_export(_HERE / "cologne.json"),
    "small": lambda: _from_export(_HERE / "small.json"),
    "file": _from_file,
}
