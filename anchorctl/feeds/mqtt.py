"""An MQTT broker as a stream of messages. The library reconnects, and each connection subscribes again."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from anchor_core.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MOST_WAITING = 200_000  # Beyond this the oldest messages go, since newer positions replace them.
_LONGEST_PAUSE_SECONDS = 5


class Received(NamedTuple):
    topic: str
    payload: bytes
    time: float


class Broker:
    """`url` is mqtt[s]://[USER@]HOST[:PORT]. A password comes from $MQTT_PASSWORD, which other users cannot read."""

    def __init__(self, url: str, topics: Sequence[str], ca_file: str | None, wait: float) -> None:
        try:
            from paho.mqtt import client as paho
        except ImportError:
            raise InputError('MQTT needs its extra: run `pip install ".[mqtt]"` in the checkout') from None
        self._topics, self._waiting = topics, deque[Received](maxlen=_MOST_WAITING)
        self._subscribed, self._refusal, self.reconnections = threading.Event(), "", 0
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._granted, self._received
        client.on_disconnect = self._disconnected
        client.reconnect_delay_set(1, _LONGEST_PAUSE_SECONDS)
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            if parts.scheme not in _PORTS or not parts.hostname or parts.password or parts.path.strip("/"):
                raise ValueError("write mqtt://[USER@]HOST[:PORT], and give --topic and $MQTT_PASSWORD apart")
            if parts.username:
                client.username_pw_set(unquote(parts.username), os.environ.get("MQTT_PASSWORD"))
            if parts.scheme == "mqtts":
                client.tls_set(ca_certs=ca_file)
            for topic in topics:  # Unconnected, this only checks it.
                client.subscribe(topic)
            client.connect_async(parts.hostname, parts.port or _PORTS[parts.scheme])
        except ValueError as error:
            raise InputError(f"--mqtt or --topic cannot be used: {error}") from None
        client.loop_start()
        if not self._subscribed.wait(wait) or self._refusal:
            self.close()
            trouble = self._refusal or f"does not answer within {wait:g} s: check its address, its port and its TLS"
            raise InputError(f"the broker at {parts.hostname} {trouble}")

    def take(self) -> list[Received]:
        """What has come since the last call."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    def close(self) -> None:
        self._client.on_disconnect = None
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"refuses us ({reason}): check the user, and $MQTT_PASSWORD"
            self._subscribed.set()
        else:
            client.subscribe([(topic, 0) for topic in self._topics])

    def _granted(self, _client: Any, _data: Any, _id: int, reasons: list[Any], _properties: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refusal = "refuses the subscription: check --topic, and what this user may read"
        elif self._subscribed.is_set():
            self.reconnections += 1
            print("anchorctl feed: the broker answers again", file=sys.stderr)
        self._subscribed.set()

    def _disconnected(self, *_: Any) -> None:
        if self._subscribed.is_set() and not self._refusal:
            print("anchorctl feed: the broker has gone, and is called again", file=sys.stderr)

    def _received(self, _client: Any, _data: Any, message: Any) -> None:
        if not message.retain:  # A retained position may be of any age.
            self._waiting.append(Received(message.topic, message.payload, time.time()))
