"""Talking to a running controller."""

from __future__ import annotations

import argparse
import os
import ssl
from typing import Any
from urllib.parse import quote

import httpx

from anchor_core.errors import InputError
from anchor_core.text.printable import printable
from ryu_apps.rest.tokens import read_tokens

DEFAULT_URL = "http://127.0.0.1:8080"


class Unreachable(InputError):
    """No controller answers there."""


class Refused(InputError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Client:
    def __init__(self, url: str, token: str | None = None, tls: ssl.SSLContext | None = None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        if not self.url.startswith(("http://", "https://")):
            raise InputError(f"{url} is not an HTTP address: write it as {DEFAULT_URL}")
        self._http = httpx.Client(
            headers={"Authorization": f"Bearer {token}"} if token else None,
            verify=tls or ssl.create_default_context() if self.url.startswith("https") else False,
            trust_env=False,  # No proxies, and httpx follows no redirect: the token goes to the controller alone.
            timeout=90,
        )

    def get(self, path: str, **query: Any) -> Any:
        return self.request("GET", path, query={key: value for key, value in query.items() if value is not None})

    def request(self, method: str, path: str, body: Any = None, query: dict[str, Any] | None = None) -> Any:
        try:
            response = self._http.request(method, self.url + path, params=query or None, json=body)
        except (httpx.HTTPError, httpx.InvalidURL, ValueError, OverflowError) as error:
            raise Unreachable(f"no controller answers at {self.url} ({error}): start one, or give --url") from None
        status = response.status_code
        try:
            answer = response.json() if response.content else None
        except ValueError:
            raise InputError(f"{self.url} answers {status}, but not as a ryu-anchor controller: check --url") from None
        if status >= 300:
            detail = answer.get("detail") if isinstance(answer, dict) else answer
            cure = " (give --token-file, or set ANCHOR_TOKEN)" if status == 401 else ""
            raise Refused(status, f"the controller answered {status}: {printable(str(detail))}{cure}")
        return answer


def segment(name: str) -> str:
    """A name as one part of a path. Dots are encoded too, or httpx would take `..` for the parent."""
    return quote(name, safe="", errors="surrogateescape").replace(".", "%2E")


def add_client_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reaching the controller")
    group.add_argument("--url", help=f"its REST address (default: $ANCHOR_URL, or {DEFAULT_URL})")
    group.add_argument("--token-file", metavar="FILE", help="holds a bearer token (default: $ANCHOR_TOKEN)")
    group.add_argument("--ca-file", metavar="FILE", help="the authority that signed its TLS certificate")


def client_from(args: argparse.Namespace) -> Client:
    token = read_tokens(args.token_file)[0].decode() if args.token_file else os.environ.get("ANCHOR_TOKEN")
    try:
        tls = ssl.create_default_context(cafile=args.ca_file) if args.ca_file else None
    except OSError as error:
        raise InputError(f"{args.ca_file}: {error.strerror}: --ca-file takes a certificate in PEM form") from None
    return Client(args.url or os.environ.get("ANCHOR_URL", DEFAULT_URL), token, tls)
