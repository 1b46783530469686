"""The URL by which a client has reached the API, also through a reverse proxy that changes `Host` or ends TLS.

Any client can send these headers. They shape only the URLs that it is given itself, and never widen its rights.
"""

from __future__ import annotations

import re

from webob import Request

from ryu_apps.configuration.options import AppOptions
from ryu_apps.process.listeners import is_loopback
from ryu_apps.rest.problems import Problem

_HOST = re.compile(r"[\w.\[\]:%-]{1,260}", re.ASCII)
_PREFIX = re.compile(r"(/[\w.~%-]+){0,8}", re.ASCII)


def base_url(request: Request, options: AppOptions) -> str:
    """A proxy on its defaults says nothing of itself, and calls us on loopback. Then only `api_url` can tell."""
    scheme, host = _forwarded(request, "proto"), forwarded_host(request)
    if options.api_url and not host and is_loopback(request.domain.strip("[]")):
        return options.api_url
    if scheme not in ("http", "https"):
        scheme = "https" if options.api_cert else "http"
    host, prefix = host or request.host, request.headers.get("X-Forwarded-Prefix", "").rstrip("/")
    if not (_HOST.fullmatch(host) and _PREFIX.fullmatch(prefix[:1000])):
        raise Problem(400, "Host: it must be a host's name or address, and X-Forwarded-Prefix must be a path")
    return f"{scheme}://{host}{prefix[:1000]}"


def forwarded_host(request: Request) -> str:
    return _forwarded(request, "host")


def _forwarded(request: Request, name: str) -> str:
    """From RFC 7239's `Forwarded`, or else from `X-Forwarded-*`. Of a chain of proxies, the first saw the client."""
    first = request.headers.get("Forwarded", "").partition(",")[0]
    found = re.search(rf'(?:^|;)\s?{name}="?([^";]*)', first, re.IGNORECASE)
    value = found[1] if found else request.headers.get(f"X-Forwarded-{name}", "").partition(",")[0]
    return str(value).strip().lower()
