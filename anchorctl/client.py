"""Talking to a running controller."""

from __future__ import annotations

import argparse
import http.client
import json
import os
import ssl
import urllib.error
import urllib.parse
import urllib.request
from typing import Any

from anchor_core.errors import InputError
from ryu_apps.rest.tokens import read_tokens

DEFAULT_URL = "http://127.0.0.1:8080"


class Unreachable(InputError):
    """No controller answers there."""


class Client:
    def __init__(self, url: str, token: str | None = None, tls: ssl.SSLContext | None = None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        if not self.url.startswith(("http://", "https://")):
            raise InputError(f"{url} is not an HTTP address: write it as {DEFAULT_URL}")
        self._headers = {"Content-Type": "application/json", **({"Authorization": f"Bearer {token}"} if token else {})}
        # No proxies and no redirects: the token goes to the controller and nowhere else.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        if self.url.startswith("https"):
            self._opener.add_handler(urllib.request.HTTPSHandler(context=tls))

    def get(self, path: str, **query: Any) -> Any:
        given = urllib.parse.urlencode({key: value for key, value in query.items() if value is not None})
        return self.request("GET", f"{path}?{given}" if given else path)

    def request(self, method: str, path: str, body: Any = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        try:
            request = urllib.request.Request(self.url + path, data, self._headers, method=method)
            with self._opener.open(request, timeout=90) as response:
                status, text = response.status, response.read()
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            raise Unreachable(f"no controller answers at {self.url} ({reason}): start one, or give --url") from None
        try:
            answer = json.loads(text) if text else None
        except ValueError:
            raise InputError(f"{self.url} answers {status}, but not as a ryu-anchor controller: check --url") from None
        if status >= 300:
            detail = answer.get("detail") if isinstance(answer, dict) else answer
            cure = " (give --token-file, or set ANCHOR_TOKEN)" if status == 401 else ""
            raise InputError(f"the controller answered {status}: {detail}{cure}")
        return answer


def add_client_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reaching the controller")
    default = os.environ.get("ANCHOR_URL", DEFAULT_URL)
    group.add_argument("--url", default=default, help=f"its REST address (default: $ANCHOR_URL, or {DEFAULT_URL})")
    group.add_argument("--token-file", metavar="FILE", help="holds a bearer token (default: $ANCHOR_TOKEN)")
    group.add_argument("--ca-file", metavar="FILE", help="the authority that signed its TLS certificate")


def client_from(args: argparse.Namespace) -> Client:
    token = read_tokens(args.token_file)[0].decode() if args.token_file else os.environ.get("ANCHOR_TOKEN")
    try:
        tls = ssl.create_default_context(cafile=args.ca_file) if args.ca_file else None
    except OSError as error:
        raise InputError(f"{args.ca_file}: {error.strerror}: --ca-file takes a certificate in PEM form") from None
    return Client(args.url, token, tls)
