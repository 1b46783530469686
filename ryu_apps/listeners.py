"""Opening sockets and TLS contexts, with errors that name the option to change."""

from __future__ import annotations

import contextlib
import socket
import ssl

from anchor_core.errors import InputError

_BACKLOG = 1024  # A city's switches all connect in the same instant.
_RECEIVE_BUFFER = 4 << 20
_SO_RCVBUFFORCE = 33


def listen(host: str, port: int, option: str, kind: int = socket.SOCK_STREAM) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, 0, kind)[0]
        listener = socket.socket(family, kind)
        if kind == socket.SOCK_STREAM:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            listener.listen(_BACKLOG)
        else:
            for name in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):  # The second needs root, and is not capped.
                with contextlib.suppress(OSError):
                    listener.setsockopt(socket.SOL_SOCKET, name, _RECEIVE_BUFFER)
            listener.bind(address)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {host}:{port} ({reason}): free it, or change {option}") from None
    return listener


def tls_context(certificate: str, key: str, options: str, client_authority: str = "") -> ssl.SSLContext | None:
    if not (certificate or key or client_authority):
        return None
    if not (certificate and key):
        raise InputError(f"TLS needs both {options}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key)
        if client_authority:
            context.load_verify_locations(client_authority)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        files = ", ".join(filter(None, (certificate, key, client_authority)))
        raise InputError(
            f"cannot use {files} for TLS ({error.strerror}): {options} must be PEM files that match"
        ) from None
    return context
