"""Tells systemd that the controller has started, and that its event loop still turns. See sd_notify(3)."""

from __future__ import annotations

import contextlib
import os
import socket

import eventlet

_BEATS_PER_PERIOD = 4


def report_to_systemd() -> None:
    """Runs as a green thread, so that it stops when the event loop hangs. Without systemd it does nothing."""
    address = os.environ.pop("NOTIFY_SOCKET", "")  # An orchestrator's commands must not inherit it.
    seconds = int(os.environ.pop("WATCHDOG_USEC", "0")) / 1e6
    if not address:
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        while True:
            with contextlib.suppress(OSError):
                sock.sendto(b"READY=1\nWATCHDOG=1", "\0" + address[1:] if address.startswith("@") else address)
            if not seconds:
                return
            eventlet.sleep(seconds / _BEATS_PER_PERIOD)
