"""Where the user's own builds are. docs/live-core.md describes these variables."""

import os
import shutil
from pathlib import Path

OPEN5GS = os.environ.get("OPEN5GS_BUILD")
UERANSIM = os.environ.get("UERANSIM_BUILD")
MONGOD = os.environ.get("LIVE_MONGOD") or shutil.which("mongod")


def open5gs(*parts):
    return Path(OPEN5GS).resolve().joinpath(*parts)


def daemon(name):
    return open5gs("src", name, f"open5gs-{name}d")


def ueransim(name):
    return Path(UERANSIM).resolve() / name


def environment():
    """For the programs of those builds only, so that the controller and the switches run without the preload."""
    return {**os.environ, "LD_PRELOAD": os.environ.get("LIVE_PRELOAD", "")}
