"""Who may read, who may write, and which subscriptions an edge application may touch."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import urlsplit

from webob import Request

from anchor_core.control.influence import Subscription
from anchor_core.errors import InputError
from ryu_apps.configuration.options import AppOptions
from ryu_apps.process.listeners import is_loopback
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.proxies import forwarded_host
from ryu_apps.rest.tokens import read_token_file

LOG = logging.getLogger(__name__)
_FILES = ("token_file", "read_token_file", "af_token_file")
_Tokens = dict[str, set[str]]  # By a token's digest: the afIds that are written after it.


class Application(NamedTuple):
    """The holder of a token from `af_token_file`.

    A token with afIds after it is good for just those. A bare token is good for any afId that no other token has,
    either by the file or by having subscribed under it first.
    """

    digest: str
    tokens: _Tokens  # Every application's.

    def may_use(self, af: str, subscriptions: Iterable[Subscription]) -> bool:
        """`subscriptions` are those that decide: all of them, or just the one that is asked for."""
        if named := self.tokens[self.digest]:
            return af in named
        owners = (one.owner for one in subscriptions if one.af == af and self.tokens.get(one.owner) == set())
        return not any(af in names for names in self.tokens.values()) and next(owners, self.digest) == self.digest

    def may_list(self, subscription: Subscription) -> bool:
        """What no token has made, a bare token may list only if there is no other application."""
        owners = (self.digest, "") if len(self.tokens) == 1 else (self.digest,)
        return subscription.owner in owners or bool(self.tokens[self.digest])


class Guard:
    def __init__(self, options: AppOptions, host: str) -> None:
        self._tokens = {option: _read(options, option) for option in _FILES}
        self._guarded = {option for option in _FILES if getattr(options, option)}
        self._allow_open, self._own_host = options.allow_open_api, urlsplit(options.api_url).netloc.lower()
        if self._is_open() and not self._allow_open and not is_loopback(host):
            raise InputError(
                f"REST would listen on {host} with no token, where anyone could steer traffic: "
                "set token_file, or accept that with --allow-open-api"
            )
        if self._shared_with_applications():
            raise InputError(f"{options.af_token_file}: another token file has one of its tokens too: make a new one")
        if self._guarded == {"af_token_file"}:
            LOG.warning("af_token_file guards only its own routes: set token_file for the rest")

    def reload(self, options: AppOptions) -> None:
        """A file that is gone, empty or damaged revokes all of its tokens, and a guarded API never opens again."""
        for option in _FILES:
            try:
                self._tokens[option] = _read(options, option)
            except (InputError, OSError) as error:
                self._tokens[option] = {}
                LOG.error("every token of %s is revoked until it is mended and reloaded: %s", option, error)
        self._guarded |= {option for option in _FILES if getattr(options, option)}
        if self._shared_with_applications():
            LOG.error("a token is in af_token_file and in another token file, so it counts only as an application's")

    def check(self, request: Request, writes: bool, for_applications: bool = False) -> Application | None:
        """Raises a Problem, or returns the application that sends the request. An operator gives None."""
        # A page can point its own name at 127.0.0.1, and would then pass as the same origin.
        if self._is_open() and not (self._allow_open or self._is_own_name(request)):
            raise Problem(403, "Host: with no token, this API answers only to loopback and to the host of api_url")
        if writes and self._is_cross_origin(request):
            raise Problem(403, "Origin: a page from another origin may not write")
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        offered = _digest(token.strip().encode("latin-1", "replace")) if scheme.lower() == "bearer" else ""
        writers, readers, applications = self._tokens.values()
        if offered in applications:
            if not for_applications:
                raise Problem(403, "Authorization: an application's token is good for /3gpp-traffic-influence alone")
            return Application(offered, applications)
        if offered in writers or (self._is_open() and not (for_applications and self._guarded)):
            return None
        if offered not in readers:
            raise Problem(401, "Authorization: send a valid bearer token", WWW_Authenticate="Bearer")
        if for_applications:
            raise Problem(403, "Authorization: these routes take an application's token, or one that may write")
        if writes:
            raise Problem(403, "Authorization: this token may only read")
        return None

    def check_other_app(self, request: Request) -> None:
        """Ryu's other apps have no guard of their own, so a client on another machine needs one of our tokens."""
        if not (self._allow_open or is_loopback(request.remote_addr or "")):
            self.check(request, writes=request.method not in ("GET", "HEAD"))

    def _is_open(self) -> bool:
        return self._guarded <= {"af_token_file"}

    def _shared_with_applications(self) -> bool:
        writers, readers, applications = self._tokens.values()
        return not {*writers, *readers}.isdisjoint(applications)

    def _is_own_name(self, request: Request) -> bool:
        name = request.domain.strip("[]").lower()
        return is_loopback(name) or name == urlsplit(f"//{self._own_host}").hostname

    def _is_cross_origin(self, request: Request) -> bool:
        """A proxy may change `Host`, so the browser's own word counts first. It gives none over plain HTTP."""
        headers = request.headers
        if "Sec-Fetch-Site" in headers:
            return headers["Sec-Fetch-Site"] not in ("same-origin", "none")
        # Another origin's page could add a header only after a CORS preflight, which we never grant.
        if "Origin" not in headers or "X-Requested-With" in headers:
            return False
        origin = headers["Origin"].lower().partition("://")[2]
        return not origin or origin not in (request.host.lower(), forwarded_host(request), self._own_host)


def _read(options: AppOptions, option: str) -> _Tokens:
    tokens = read_token_file(getattr(options, option), named=option == "af_token_file")
    return {_digest(token): names for token, names in tokens.items()}


def _digest(token: bytes) -> str:
    """Tokens are looked up by digest, so the time that a look-up takes tells nothing about them."""
    return hashlib.sha256(token).hexdigest()
