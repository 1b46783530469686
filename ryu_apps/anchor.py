"""The Ryu app: `ryu-manager --config-file anchor.conf ryu_apps.anchor`, or `anchorctl run` on os-ken."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any, ClassVar

import eventlet

from anchor_core.errors import InputError
from ryu_apps.configuration.config import Config, read_config
from ryu_apps.notifications import notifier
from ryu_apps.openflow.accepting import Acceptor
from ryu_apps.process import garbage, logs, patches, watchdog
from ryu_apps.process.framework import CONF, UNDER_RYU_MANAGER, App, handler, load, ofp_event, ofproto
from ryu_apps.process.listeners import openflow_tls
from ryu_apps.rest import hosting
from ryu_apps.service import Service
from ryu_apps.standby import ElectedService

LOG = logging.getLogger(__name__)
_MAIN = handler.MAIN_DISPATCHER


class AnchorApp(App):
    OFP_VERSIONS: ClassVar = [ofproto.OFP_VERSION]
    _CONTEXTS: ClassVar = {"wsgi": load("app.wsgi").WSGIApplication} if UNDER_RYU_MANAGER else {}

    def __init__(self, *args: Any, config: Config | None = None, wsgi: Any = None, **contexts: Any) -> None:
        super().__init__(*args, **contexts)
        patches.let_threads_log()
        patches.allow_many_sockets()
        try:
            config = config or read_config(CONF.config_file or [])
            logs.use_format(config.app.log_format)
            if config.app.state_dir:
                LOG.info("the state is kept in %s", config.app.state_dir)
                _make_state_dir(config.app.state_dir)
            elif (config.app.topology or config.app.inventory) and not config.app.etcd:
                LOG.warning("state_dir is none, so a restart ends every session")
            self.service = (ElectedService if config.app.etcd else Service)(config)
            self.api, self.tls = hosting.Hosting(self.service, wsgi), openflow_tls(config.ryu)
            self.acceptor = Acceptor(self.service.gate, self.tls, self.service.wiring.names)
            if UNDER_RYU_MANAGER:
                patches.replace_switch_handler(load("controller.controller"), self.acceptor.serve)
            self._authorities, self.service.reloader.read_secrets = config.ryu.ca_certs, self._read_secrets
        except (InputError, OSError) as error:
            if not UNDER_RYU_MANAGER:
                raise
            print(f"ryu-anchor: {error}", file=sys.stderr)
            sys.exit(2)

    def start(self) -> None:
        super().start()
        eventlet.spawn_n(garbage.collect_in_steps, self.service.is_planning)
        self.service.start(hosting.reachable(self.api.url))
        patches.on_hangup(lambda: eventlet.spawn_n(self._reload))
        eventlet.spawn_n(watchdog.report_to_systemd)

    def _reload(self) -> None:
        with _or_keep("settings", []):
            self.service.reload()

    def _read_secrets(self, config: Config) -> list[str]:
        errors: list[str] = []
        with _or_keep("certificates for REST", errors):
            self.api.reload(config.app)
        with _or_keep("certificates for OpenFlow", errors):
            if self.tls:
                self.tls.load(config.ryu.ctl_cert, config.ryu.ctl_privkey, config.ryu.ca_certs or self._authorities)
        notifier.forget_authorities()
        self.service.gate.forget_absent_switches()
        LOG.info("read the tokens and certificates again")
        return errors

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [_MAIN, handler.DEAD_DISPATCHER])
    def _state_change(self, event: Any) -> None:
        roles = self.service.roles
        (roles.connected if event.state == _MAIN else roles.disconnected)(event.datapath)

    @handler.set_ev_cls(ofp_event.EventOFPRoleReply, _MAIN)
    def _role_reply(self, event: Any) -> None:
        self.service.roles.replied(event.msg)

    @handler.set_ev_cls(ofp_event.EventOFPErrorMsg, _MAIN)
    def _error(self, event: Any) -> None:
        self.service.roles.failed(event.msg)

    @handler.set_ev_cls(ofp_event.EventOFPPortStatus, _MAIN)
    def _port_status(self, event: Any) -> None:
        self.service.switches.port_status(event.msg)

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, _MAIN)
    def _packet_in(self, event: Any) -> None:
        self.service.switches.packet_in(event.msg)


@contextlib.contextmanager
def _or_keep(what: str, errors: list[str]) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        LOG.error("the configuration was not reloaded whole, and the old %s stay: %s", what, error)
        errors.append(f"the old {what} stay: {error}")


def _make_state_dir(folder: str) -> None:
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)  # The state names subscribers.
    except OSError as error:
        raise InputError(
            f"cannot keep the state in {folder} ({error.strerror}): set state_dir to a folder that can be written"
        ) from None
