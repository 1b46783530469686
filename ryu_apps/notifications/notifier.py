"""Sends TS 29.522's notifications over HTTP. The core decides what is sent when, and whether it is tried again."""

from __future__ import annotations

import contextlib
import functools
import http.client
import json
import logging
import socket
import ssl
import time
import weakref
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address, IPv6Network, ip_address
from typing import Any
from urllib.parse import quote, urljoin

import eventlet
import eventlet.semaphore
import eventlet.tpool

from anchor_core.control.controller import Controller
from anchor_core.control.influence import Delivery, Notification, Subscription
from anchor_core.errors import InputError
from ryu_apps.notifications.notify_hosts import NotifyHosts, Target

LOG = logging.getLogger(__name__)
PREFIX = "/3gpp-traffic-influence/v1"
ATTEMPT_SECONDS = 5.0
_MOST_REDIRECTS = 3
_CONNECTIONS_PER_SERVER = 128  # An application may give each UE a URL of its own, and so a window of its own.
_NAME_SECONDS = 10.0
_QUIET_SECONDS = 60.0  # Between two warnings about one application.
_WORTH_REPEATING = (408, 429)  # And every 5xx.


def subscription_url(base: str, af: str, name: str) -> str:
    return f"{base}{PREFIX}/{quote(af, safe='')}/subscriptions/{name}"


def event_notification(subscription: Subscription, notification: Notification, api_url: str = "") -> dict[str, Any]:
    """TS 29.522's EventNotification. A UE keeps its address, so the source's and the target's are the same."""
    move = notification.move
    url = subscription_url(api_url, subscription.af, subscription.id) if api_url else subscription.url
    body = {
        "subscribedEvent": "UP_PATH_CHANGE",
        "dnaiChgType": notification.news or ("EARLY" if notification.early else "LATE"),
        "afTransId": json.loads(subscription.document).get("afTransId"),
        "sourceDnai": move.origin,
        "targetDnai": move.destination,
        "afAckUri": f"{url}/acks/{move.id}" if notification.asks else None,
    }
    for address in sorted(move.addresses, key=lambda address: address == subscription.address):
        if len(address) == 4:
            body["srcUeIpv4Addr"] = body["tgtUeIpv4Addr"] = str(IPv4Address(address))
        else:
            body["srcUeIpv6Prefix"] = body["tgtUeIpv6Prefix"] = str(IPv6Network((address + bytes(8), 64)))
    return {key: value for key, value in body.items() if value is not None}


class Notifier:
    """With `api_url`, applications answer there, and not at the controller that took their subscription."""

    def __init__(self, hosts: NotifyHosts, for_event: Callable[[], Controller], api_url: str) -> None:
        self._hosts, self._for_event, self._api_url = hosts, for_event, api_url
        self._turns: weakref.WeakValueDictionary[tuple[str, int], Any] = weakref.WeakValueDictionary()
        self._resolving = eventlet.semaphore.Semaphore()
        self._resolved: dict[str, tuple[float, list[str]]] = {}
        self._warned_at: dict[str, float] = {}

    def send(self, notifications: Iterable[tuple[Subscription, Notification]]) -> None:
        for subscription, notification in notifications:
            eventlet.spawn_n(self._deliver, subscription, notification)

    def _deliver(self, subscription: Subscription, notification: Notification) -> None:
        try:
            body = json.dumps(event_notification(subscription, notification, self._api_url)).encode()
            with eventlet.Timeout(ATTEMPT_SECONDS, socket.timeout(f"no response in {ATTEMPT_SECONDS:g} s")):
                status = self._follow(subscription.destination, body)
            repeat = status >= 500 or status in _WORTH_REPEATING
            outcome = Delivery.ACCEPTED if status // 100 == 2 else Delivery.FAILED if repeat else Delivery.REJECTED
            trouble = f"it answers {status}"
        except InputError as error:
            outcome, trouble = Delivery.REJECTED, str(error)
        except Exception as error:  # Whatever it is, the core must hear, or this UE would get no further notification.
            outcome, trouble = Delivery.FAILED, str(error) or type(error).__name__
        if outcome is not Delivery.ACCEPTED:
            self._warn(subscription, trouble)
        self._for_event().notification_finished(notification.number, outcome)

    def _follow(self, url: str, body: bytes) -> int:
        """The status at the end of the redirects. TS 29.122 has only 307 and 308, which keep the method."""
        for _ in range(_MOST_REDIRECTS + 1):
            status, location = self._post(self._hosts.target(url), body)
            if status not in (307, 308) or not location:
                return status
            url = urljoin(url, location)
        raise InputError(f"it redirects more than {_MOST_REDIRECTS} times")

    def _post(self, target: Target, body: bytes) -> tuple[int, str | None]:
        """By `http.client`, which heeds no proxy variable and takes a socket that we have connected."""
        connection = http.client.HTTPConnection(target.host, target.port)
        turns = self._turns.setdefault(target[1:3], eventlet.semaphore.Semaphore(_CONNECTIONS_PER_SERVER))
        with turns, contextlib.closing(connection):
            connection.sock = self._connect(target)
            if target.tls:
                connection.sock = _tls().wrap_socket(connection.sock, server_hostname=target.host)
            connection.request("POST", target.path, body, {"Content-Type": "application/json", "Connection": "close"})
            with connection.getresponse() as response:
                return response.status, response.getheader("Location")

    def _connect(self, target: Target) -> socket.socket:
        failure = OSError(f"{target.host} does not resolve")
        for address in self._addresses(target.host):
            try:
                sock = socket.create_connection((address, target.port))
            except OSError as error:
                if isinstance(error, socket.timeout):
                    raise
                failure = error
            else:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return sock
        raise failure

    def _addresses(self, host: str) -> list[str]:
        with contextlib.suppress(ValueError):
            return [str(ip_address(host))]
        if host not in self._resolved:
            eventlet.spawn(self._resolve, host).wait()
        elif self._resolved[host][0] < time.monotonic():
            self._resolved[host] = time.monotonic() + _NAME_SECONDS, self._resolved[host][1]
            eventlet.spawn_n(self._resolve, host)
        return self._resolved[host][1]

    def _resolve(self, host: str) -> None:
        """The resolver blocks, so it runs in a real thread. One at a time, which leaves the planner its own."""
        asked_at = time.monotonic()
        with self._resolving:
            if self._resolved.get(host, (0.0,))[0] <= asked_at + _NAME_SECONDS:  # Else another has asked meanwhile.
                found = eventlet.tpool.execute(_look_up, host)
                self._resolved[host] = time.monotonic() + _NAME_SECONDS, found

    def _warn(self, subscription: Subscription, trouble: str) -> None:
        now = time.monotonic()
        self._warned_at = {af: at for af, at in self._warned_at.items() if now - at < _QUIET_SECONDS}
        if subscription.af not in self._warned_at:
            self._warned_at[subscription.af] = now
            LOG.warning("the application %r did not take a notification: %s", subscription.af, trouble)


def _look_up(host: str) -> list[str]:
    try:
        found = eventlet.patcher.original("socket").getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except OSError:
        return []
    return [entry[4][0] for entry in found]


def forget_authorities() -> None:
    """They are read again for the next notification over TLS."""
    _tls.cache_clear()


@functools.cache
def _tls() -> ssl.SSLContext:
    """It trusts the system's authorities, or those in the file that SSL_CERT_FILE names."""
    return ssl.create_default_context()
