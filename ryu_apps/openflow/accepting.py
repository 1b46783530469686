"""Taking the switches' connections, with or without TLS, and handing them to the library."""

from __future__ import annotations

import logging
import socket
import ssl
from functools import partial
from typing import Any

import eventlet

from ryu_apps import patches
from ryu_apps.config import Config
from ryu_apps.framework import load
from ryu_apps.listeners import tls_context

LOG = logging.getLogger(__name__)
_SPARE_CONNECTIONS = 256  # Beyond two for each switch, whose old connection may linger.


def tls_of(config: Config) -> ssl.SSLContext | None:
    options = config.ryu
    return tls_context(options.ctl_cert, options.ctl_privkey, "ctl_cert and ctl_privkey", options.ca_certs)


def accept(listener: socket.socket, tls: ssl.SSLContext | None, switches: int) -> None:
    pool = eventlet.GreenPool(2 * switches + _SPARE_CONNECTIONS)
    while True:
        try:
            connection, address = listener.accept()
        except OSError as error:
            LOG.error("cannot accept a switch: %s", error)
            eventlet.sleep(1)
            continue
        if pool.free():
            pool.spawn_n(_serve, tls, connection, address)
        else:
            connection.close()


def mend_ryus_tls(config: Config) -> None:
    if tls := tls_of(config):
        patches.replace_tls_handler(load("controller.controller"), partial(_serve, tls))


def _serve(tls: ssl.SSLContext | None, connection: socket.socket, address: Any) -> None:
    with connection:
        try:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            connection.settimeout(10)
            secured = tls.wrap_socket(connection, server_side=True) if tls else connection
            load("controller.controller").datapath_connection_factory(secured, address)
        except Exception as error:
            LOG.warning("the OpenFlow connection from %s has failed: %s", address[0], error)
