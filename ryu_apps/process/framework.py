"""The one place that knows whether we run under Ryu or under its maintained fork, os-ken."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from typing import Any

from ryu_apps.process import patches

UNDER_RYU_MANAGER = "ryu.base.app_manager" in sys.modules
_PACKAGE = "ryu" if UNDER_RYU_MANAGER or importlib.util.find_spec("os_ken") is None else "os_ken"
patches.choose_eventlet_hub()


def load(module: str) -> Any:
    return importlib.import_module(f"{_PACKAGE}.{module}")


app_manager = load("base.app_manager")
handler = load("controller.handler")
ofp_event = load("controller.ofp_event")
ofproto = load("ofproto.ofproto_v1_3")
parser = load("ofproto.ofproto_v1_3_parser")
CONF = load("cfg").CONF
App: Any = app_manager.RyuApp if _PACKAGE == "ryu" else app_manager.OSKenApp
