"""Every change that we make to the process as a whole, which other Ryu apps may share. `docs/deploying.md` lists them.

This module imports nothing heavy, because some of these must be made before eventlet or NumPy is loaded.
"""

from __future__ import annotations

import contextlib
import gc
import logging
import os
import resource
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any

# Under `anchorctl run` and `anchorctl demo` only. `ryu-manager` prepares its own process.


def limit_numpy_threads() -> None:
    """NumPy gets one core. The others are the event loop's and the switches'."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


def prepare_process() -> None:
    """Turn the standard library green. Call it before importing anything that opens sockets."""
    gc.disable()  # Loading makes many objects and no garbage. `finish_loading` turns the collector on again.
    os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")  # It costs a quarter of a second at start-up.
    # A plan, a preview and a commit may run at once. More threads would each keep the memory of a plan.
    os.environ.setdefault("EVENTLET_THREADPOOL_SIZE", "3")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import eventlet

        eventlet.monkey_patch()


def finish_loading() -> None:
    """What has been loaded lives for good, so no collection need look at it."""
    gc.freeze()
    gc.enable()


# Always.


def choose_eventlet_hub() -> None:
    os.environ["OSKEN_HUB_TYPE"] = "eventlet"


def stop_automatic_full_collections() -> None:
    """`garbage.py` makes them instead, between plans."""
    gc.set_threshold(20_000, 5, 2**30)


def switch_threads_often() -> None:
    """The planner's thread waits this long for a busy event loop after each NumPy call."""
    sys.setswitchinterval(100e-6)


def let_threads_log() -> None:
    """Eventlet's locks hang whoever waits for one that a real thread holds, and even a silent log call may take one.

    The planner's thread runs plug-ins, and the election's runs urllib3.
    """
    import eventlet.patcher

    real_lock = eventlet.patcher.original("threading").RLock
    logging._lock = real_lock()  # type: ignore[attr-defined]
    for handler in logging.getLogger().handlers:
        handler.lock = real_lock()


def filter_all_logs(log_filter: Callable[[logging.LogRecord], bool]) -> None:
    for handler in logging.getLogger().handlers:
        handler.addFilter(log_filter)


def on_hangup(action: Callable[[], object]) -> None:
    signal.signal(signal.SIGHUP, lambda *_: action())


def replace_openflow_parser(library: Any, receive: Callable[..., Any]) -> None:
    """Every app's OpenFlow messages go through `receive`.

    The library trusts any datapath id, loops for ever on some malformed messages, and takes seconds over a large table.
    """
    library.msg = receive


def allow_many_sockets() -> None:
    """The usual limit of 1,024 is less than a city's switches, clients and applications may need."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


# Under `ryu-manager` only.


def replace_switch_handler(controller_module: Any, handler: Callable[..., None]) -> None:
    """Ryu 4.34 bounds nothing, and with TLS it uses up its certificate on the first connection."""
    server = controller_module.StreamServer
    controller_module.StreamServer = lambda address, *_, **__: server(address, handler)


def keep_web_server_on_loopback(conf: Any) -> None:
    """Ryu's own default is every interface. Only an explicit `wsapi_host` may put the API there."""
    conf.set_default("wsapi_host", "127.0.0.1")


def replace_web_server(wsgi_module: Any, start: Callable[[], None]) -> None:
    """Ryu's own has no TLS, no limits and lenient framing. `ryu-manager` calls `start` in its place."""
    wsgi_module.start_service = lambda manager: start


# With `log_format = json`.


def format_all_logs(formatter: logging.Formatter) -> None:
    logging.captureWarnings(True)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(formatter)
