"""What `ryu-manager` does, for os-ken, which has no manager."""

from __future__ import annotations

import logging
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ryu_apps.process import patches

if TYPE_CHECKING:
    from ryu_apps.configuration.config import Config
    from ryu_apps.service import Service

LOG = logging.getLogger(__name__)
_STOP_SECONDS = 20


def run(config: Config) -> tuple[Service, dict[str, Any]]:
    """Start the controller, after `patches.prepare_process`. Also returns where it listens."""
    import eventlet

    from ryu_apps.anchor import AnchorApp
    from ryu_apps.process.framework import CONF, App, app_manager, load
    from ryu_apps.process.listeners import listen

    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    for package in ("anchor_core", "ryu_apps"):
        logging.getLogger(package).setLevel(logging.INFO)
    load("controller.controller")  # Registers its options.
    CONF(args=[], default_config_files=[], default_config_dirs=[])
    manager = app_manager.AppManager.get_instance()
    handshakes = manager.instantiate(load("controller.ofp_handler").OFPHandler)
    app = manager.instantiate(AnchorApp, config=config)
    patches.finish_loading()
    # We listen ourselves: the library's listener shares its port with a second controller, and hides its errors.
    listener = listen(config.ryu.ofp_listen_host, config.ryu.openflow_port, "--ofp-tcp-listen-port")
    App.start(handshakes)
    app.start()
    app.api.start()
    eventlet.spawn_n(app.acceptor.accept_for_ever, listener)
    where = {"url": app.api.url, "openflow_port": listener.getsockname()[1], "pfcp_port": app.service.pfcp_port}
    LOG.info("REST at %(url)s, OpenFlow on port %(openflow_port)d, PFCP on port %(pfcp_port)d", where)
    return app.service, where


def wait_for_signal(done: Callable[[], bool] = bool) -> None:
    """Rules and anchors stay as they are, so that traffic goes on until the next start."""
    import eventlet

    stopping: list[int] = []

    def stop(number: int, _: Any) -> None:
        if not stopping:
            signal.alarm(_STOP_SECONDS)  # SIGALRM ends the process, should the event loop never get to it.
        stopping.append(number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    while not stopping and not done():
        eventlet.sleep(0.2)
