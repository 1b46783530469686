import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def example(tmp_path):
    """A copy of the three-gNB example. Its addresses are private ones: send to them only inside a namespace."""
    folder = Path(shutil.copytree(ROOT / "examples" / "three-gnbs", tmp_path / "example"))
    config = (folder / "anchor.conf").read_text()
    (folder / "anchor.conf").write_text(config[config.index("[anchor]") :])  # Tests add a [DEFAULT] of their own.
    return folder


@pytest.fixture(scope="session")
def cluster(need, tmp_path_factory):
    from tests.deploy.cluster import PROGRAMS, Cluster

    missing = [program for program in PROGRAMS if not shutil.which(program)]
    need(not missing, f"needs {', '.join(missing)}: `make test` installs them if there is a micromamba")
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running
