"""Opening sockets and TLS contexts, with errors that name the option to change."""

from __future__ import annotations

import contextlib
import socket
import ssl
from ipaddress import IPv4Address, IPv6Address, ip_address

from anchor_core.errors import InputError
from ryu_apps.configuration.options import AppOptions, RyuOptions

BACKLOG = 1024  # A city's switches all connect in the same instant.
_RECEIVE_BUFFER = 4 << 20
_SO_RCVBUFFORCE = 33


def listen(host: str, port: int, option: str, kind: int = socket.SOCK_STREAM, later: bool = False) -> socket.socket:
    """With `later` it only binds, and refuses connections until the caller calls its `listen`."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, 0, kind)[0]
        listener = socket.socket(family, kind)
        if kind == socket.SOCK_STREAM:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            if not later:
                listener.listen(BACKLOG)
        else:
            for name in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):  # The second needs root, and is not capped.
                with contextlib.suppress(OSError):
                    listener.setsockopt(socket.SOL_SOCKET, name, _RECEIVE_BUFFER)
            listener.bind(address)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {host}:{port} ({reason}): free it, or change {option}") from None
    return listener


class Tls:
    """A listener's certificate, which can be replaced while it listens. `options` names the settings, for errors."""

    def __init__(self, certificate: str, key: str, client_authority: str, options: str) -> None:
        self._options = options
        self.load(certificate, key, client_authority)

    def load(self, certificate: str, key: str, client_authority: str = "") -> None:
        """New connections get these. If they cannot be used, it raises InputError and the old ones stay."""
        if not (certificate and key):
            raise InputError(f"TLS needs both {self._options}")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(certificate, key, password="")  # Or OpenSSL would wait at the terminal for one.
            if client_authority:
                context.load_verify_locations(client_authority)
                context.verify_mode = ssl.CERT_REQUIRED
        except OSError as error:
            files = ", ".join(filter(None, (certificate, key, client_authority)))
            raise InputError(
                f"cannot use {files} for TLS ({error.strerror}): {self._options} must be PEM files that match, "
                "with no passphrase"
            ) from None
        self._context = context

    def secure(self, connection: socket.socket) -> ssl.SSLSocket:
        return self._context.wrap_socket(connection, server_side=True)


def api_tls(options: AppOptions) -> Tls | None:
    files = options.api_cert, options.api_key, ""
    return Tls(*files, "api_cert and api_key") if any(files) else None


def openflow_tls(options: RyuOptions) -> Tls | None:
    files = options.ctl_cert, options.ctl_privkey, options.ca_certs
    return Tls(*files, "ctl_cert and ctl_privkey") if any(files) else None


def is_loopback(host: str) -> bool:
    try:
        return plain_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def plain_address(host: str) -> IPv4Address | IPv6Address:
    """A socket that listens on `::` shows an IPv4 peer as `::ffff:a.b.c.d`."""
    address = ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address
