"""Who may read, and who may write, and who is an edge application."""

from __future__ import annotations

import hmac
import logging
from functools import lru_cache
from ipaddress import ip_address
from urllib.parse import urlsplit

from webob import Request

from anchor_core.errors import InputError
from ryu_apps.config import AppOptions
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.tokens import read_tokens


class Guard:
    def __init__(self, options: AppOptions, host: str) -> None:
        self._writers, self._readers = read_tokens(options.token_file), read_tokens(options.read_token_file)
        self._applications = read_tokens(options.af_token_file)
        self._open = not self._writers and not self._readers
        self._local_only = self._open and not options.allow_open_api
        if self._local_only and not is_loopback(host):
            raise InputError(
                f"REST would listen on {host} with no token, where anyone could steer traffic: "
                "set token_file, or accept that with --allow-open-api"
            )
        if not {*self._writers, *self._readers}.isdisjoint(self._applications):
            raise InputError(f"{options.af_token_file}: another token file has one of its tokens too: make a new one")
        if self._applications and self._open:
            logging.getLogger(__name__).warning("af_token_file guards only its own routes: set token_file for the rest")

    def check(self, request: Request, writes: bool, for_applications: bool = False) -> None:
        # A page can point its own name at 127.0.0.1, and would then pass as the same origin.
        if self._local_only and not is_loopback(request.domain.strip("[]")):
            raise Problem(403, "Host: with no token, this API answers only to localhost and loopback addresses")
        if writes and _is_cross_origin(request):
            raise Problem(403, "Origin: a page from another origin may not write")
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        offered = token.strip().encode("latin-1", "replace") if scheme.lower() == "bearer" else b""
        if _is_among(offered, self._applications):
            if not for_applications:
                raise Problem(403, "Authorization: an application's token is good for /3gpp-traffic-influence alone")
            return
        if _is_among(offered, self._writers) or (self._open and not (for_applications and self._applications)):
            return
        if not _is_among(offered, self._readers):
            raise Problem(401, "Authorization: send a valid bearer token", WWW_Authenticate="Bearer")
        if for_applications:
            raise Problem(403, "Authorization: these routes take an application's token, or one that may write")
        if writes:
            raise Problem(403, "Authorization: this token may only read")


@lru_cache(maxsize=8)
def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_cross_origin(request: Request) -> bool:
    if request.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
        return True
    try:
        return "Origin" in request.headers and urlsplit(request.headers["Origin"]).netloc != request.host
    except ValueError:
        return True


def _is_among(offered: bytes, tokens: list[bytes]) -> bool:
    return sum(hmac.compare_digest(offered, token) for token in tokens) > 0
