"""Where the user's own builds are. docs/live-core.md describes these variables."""

from __future__ import annotations

import importlib.util
import os
import shutil
from pathlib import Path

from anchor_core.errors import InputError

OPEN5GS = os.environ.get("OPEN5GS_BUILD", "")
UERANSIM = os.environ.get("UERANSIM_BUILD", "")
MONGOD = os.environ.get("LIVE_MONGOD") or shutil.which("mongod") or ""


def check() -> None:
    """Raise InputError, with all that must be installed."""
    needs = {
        "build Open5GS, and set OPEN5GS_BUILD to Meson's build folder": OPEN5GS and daemon("smf").is_file(),
        "build UERANSIM 3.2.6, and set UERANSIM_BUILD to the folder of nr-gnb": UERANSIM
        and ueransim("nr-gnb").is_file(),
        "install MongoDB, and put mongod on the PATH or in LIVE_MONGOD": shutil.which(MONGOD),
        "run `pip install pymongo`": importlib.util.find_spec("pymongo"),
    }
    if missing := [cure for cure, present in needs.items() if not present]:
        raise InputError(f"a live core needs programs of your own: {'; '.join(missing)}. See docs/live-core.md")


def open5gs(*parts: str) -> Path:
    return Path(OPEN5GS).resolve().joinpath(*parts)


def daemon(name: str) -> Path:
    return open5gs("src", name, f"open5gs-{name}d")


def ueransim(name: str) -> Path:
    return Path(UERANSIM).resolve() / name


def environment() -> dict[str, str]:
    """For the programs of those builds only, so that the controller and the switches run without the preload."""
    return {**os.environ, "LD_PRELOAD": os.environ.get("LIVE_PRELOAD", "")}
