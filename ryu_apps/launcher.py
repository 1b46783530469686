"""What `ryu-manager` does, for os-ken, which has no manager."""

from __future__ import annotations

import logging
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ryu_apps import patches

if TYPE_CHECKING:
    from ryu_apps.config import Config
    from ryu_apps.service import Service

LOG = logging.getLogger(__name__)


def run(config: Config) -> tuple[Service, dict[str, Any]]:
    """Start the controller, after `patches.prepare_process`. Also returns where it listens."""
    import eventlet

    from ryu_apps import huge_pages
    from ryu_apps.anchor import AnchorApp
    from ryu_apps.framework import CONF, App, app_manager, load
    from ryu_apps.listeners import listen
    from ryu_apps.openflow import accepting

    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    for package in ("anchor_core", "ryu_apps"):
        logging.getLogger(package).setLevel(logging.INFO)
    options = config.ryu
    tls = accepting.tls_of(config)
    load("controller.controller")  # Registers its options.
    CONF(args=[], default_config_files=[], default_config_dirs=[])
    manager = app_manager.AppManager.get_instance()
    handshakes = manager.instantiate(load("controller.ofp_handler").OFPHandler)
    app = manager.instantiate(AnchorApp, config=config)
    patches.finish_loading()
    # We listen ourselves: the library's listener shares its port with a second controller, and hides its errors.
    port = options.ofp_ssl_listen_port if tls else options.ofp_tcp_listen_port
    listener = listen(options.ofp_listen_host, port, "--ofp-tcp-listen-port")
    App.start(handshakes)
    app.start()
    eventlet.spawn_n(accepting.accept, listener, tls, len(app.service.wiring.names))
    eventlet.spawn_n(huge_pages.use_when_large)
    where = {"url": app.api.url, "openflow_port": listener.getsockname()[1], "pfcp_port": app.service.pfcp_port}
    LOG.info("REST at %(url)s, OpenFlow on port %(openflow_port)d, PFCP on port %(pfcp_port)d", where)
    return app.service, where


def wait_for_signal(done: Callable[[], bool] = bool) -> None:
    """Rules and anchors stay as they are, so that traffic goes on until the next start."""
    import eventlet

    stopping: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: stopping.append(number))
    while not stopping and not done():
        eventlet.sleep(0.2)
