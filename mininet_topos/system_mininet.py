"""Makes the distribution's Mininet importable from a virtual environment, and on Python 3.12 and later."""

from __future__ import annotations

import importlib.machinery
import importlib.util
import sys
import types
import warnings
from glob import glob

_SYSTEM_FOLDERS = (
    "/usr/lib/python3/dist-packages",
    "/usr/local/lib/python3*/dist-packages",
    "/usr/lib/python3*/site-packages",
)


def find() -> importlib.machinery.ModuleSpec | None:
    folders = [folder for pattern in _SYSTEM_FOLDERS for folder in glob(pattern)]
    return importlib.util.find_spec("mininet") or importlib.machinery.PathFinder.find_spec("mininet", folders)


def load() -> None:
    """Take that one package, and nothing else of the system Python's."""
    if "mininet.node" in sys.modules:
        return
    spec = find()
    if spec is None or spec.loader is None:
        raise ImportError("Mininet is not installed: apt install mininet")
    sys.modules["mininet"] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    # Mininet 2.3.0 wants one class of distutils, to compare Open vSwitch's version with 1.10.
    version = types.ModuleType("distutils.version")
    vars(version)["StrictVersion"] = lambda text: tuple(map(int, text.split(".")))
    lent = sys.modules.setdefault(version.__name__, version) is version
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        importlib.import_module("mininet.cli")
        importlib.import_module("mininet.net")
    if lent:
        del sys.modules[version.__name__]
