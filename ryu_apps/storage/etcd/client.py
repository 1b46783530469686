"""etcd's v3 API, through its JSON gateway.

It stands on urllib3 because `etcd3gw`, the one client that runs under eventlet, knows one node and no password.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Optional

import msgspec

from anchor_core.errors import InputError
from ryu_apps.configuration.options import AppOptions
from ryu_apps.storage.store import Unavailable

Json = dict[str, Any]
_PATIENT_SECONDS = 5.0  # etcd takes its time over a password on purpose.
_STALE_TOKEN = (b"auth token", b"user name is empty", b"revision of auth store")


class Full(Unavailable):
    """etcd has reached its quota, and takes no write."""


class Pair(msgspec.Struct):
    key: bytes
    value: bytes = b""
    mod_revision: int = 0


class _Range(msgspec.Struct):
    kvs: tuple[Pair, ...] = ()


class _Response(msgspec.Struct):
    response_range: Optional[_Range] = None  # noqa: UP045 (msgspec evaluates it, also on Python 3.9)


class _Header(msgspec.Struct):
    revision: int = 0


class _Outcome(msgspec.Struct):
    header: _Header
    succeeded: bool = False
    responses: tuple[_Response, ...] = ()


# msgspec 0.20 crashes if two threads prepare a type at once, so it is prepared here, before any thread starts.
_decode_outcome = msgspec.json.Decoder(_Outcome, strict=False).decode
_decode_object = msgspec.json.Decoder(Json).decode


class Outcome(NamedTuple):
    succeeded: bool
    revision: int
    ranges: list[tuple[Pair, ...]]  # One for each `get`, in order.


def get(key: bytes, end: bytes = b"", limit: int = 0) -> Json:
    return {"request_range": {"key": key, "range_end": end, "limit": limit}}


def put(key: bytes, value: bytes, lease: str = "0") -> Json:
    return {"request_put": {"key": key, "value": value, "lease": lease}}


def delete(key: bytes, end: bytes) -> Json:
    return {"request_delete_range": {"key": key, "range_end": end}}


def has_value(key: bytes, value: bytes | None) -> Json:
    return has_revision(key, 0) if value is None else {"key": key, "target": "VALUE", "value": value}


def has_revision(key: bytes, revision: int) -> Json:
    """A key that does not exist has revision 0."""
    return {"key": key, "target": "MOD", "mod_revision": revision}


class Etcd:
    """A client for one thread. A request that fails raises Unavailable, and the next goes to the next node."""

    def __init__(self, options: AppOptions, timeout: float = _PATIENT_SECONDS) -> None:
        try:
            import urllib3
        except ImportError:
            raise InputError('etcd needs its extra: run `pip install ".[etcd]"` in the checkout') from None
        for option in ("etcd_ca", "etcd_cert", "etcd_key", "etcd_password_file"):
            if (path := getattr(options, option)) and not os.access(path, os.R_OK):
                raise InputError(f"{option}: cannot read {path}")
        if bool(options.etcd_user) != bool(options.etcd_password_file):
            raise InputError("etcd_user and etcd_password_file go together: set both, or neither")
        self.urls, self._timeout, self._failure = list(options.etcd), timeout, urllib3.exceptions.HTTPError
        self._prefix, self._user = options.etcd_prefix.rstrip("/").encode(), options.etcd_user
        self._password = Path(options.etcd_password_file).read_text("utf-8-sig").strip("\r\n") if self._user else ""
        self._tokens: dict[str, str] = {}
        files = {"ca_certs": options.etcd_ca, "cert_file": options.etcd_cert, "key_file": options.etcd_key}
        given: Json = {name: path for name, path in files.items() if path}
        self._http = urllib3.PoolManager(retries=False, **given)

    def key(self, name: str) -> bytes:
        return self._prefix + b"/" + name.encode()

    def transact(self, then: Sequence[Json], only_if: Sequence[Json] = (), otherwise: Sequence[Json] = ()) -> Outcome:
        answer = self._decode(
            self.call("kv/txn", {"compare": only_if, "success": then, "failure": otherwise}), _decode_outcome
        )
        ranges = [response.response_range.kvs for response in answer.responses if response.response_range is not None]
        return Outcome(answer.succeeded, answer.header.revision, ranges)

    def lease(self, seconds: int) -> str:
        return str(self._decode(self.call("lease/grant", {"TTL": seconds})).get("ID"))

    def find_a_node(self) -> None:
        """For a command, which will not ask again. Raises the last node's error if none answers."""
        for left in reversed(range(len(self.urls))):
            try:
                self.transact([get(self.key("head"))])
                return
            except Unavailable:
                if not left:
                    raise

    def call(self, path: str, body: Json) -> bytes:
        url = self.urls[0]
        if self._user and url not in self._tokens:
            answer = self._post("auth/authenticate", {"name": self._user, "password": self._password}, _PATIENT_SECONDS)
            self._tokens[url] = self._decode(answer).get("token", "")
        return self._post(path, body, self._timeout)

    def _post(self, path: str, body: Json, timeout: float) -> bytes:
        url = self.urls[0]
        headers = {"Authorization": self._tokens[url]} if url in self._tokens else {}
        try:
            response = self._http.urlopen(
                "POST", f"{url}/v3/{path}", body=msgspec.json.encode(body), headers=headers, timeout=timeout
            )
        except (self._failure, OSError) as error:
            cause = error.__context__ or error
            raise self._failed(f"does not answer ({cause}): check that most of its nodes run, and our TLS") from None
        if response.status == 200:
            return response.data
        if b"database space exceeded" in response.data:
            raise Full(
                f"etcd at {url} is full: run `etcdctl compact`, `defrag` and `alarm disarm`, "
                "and start etcd with --auto-compaction-retention=5m"
            )
        if any(text in response.data for text in _STALE_TOKEN):
            self._tokens.pop(url, None)
        raise self._failed(f"answers {response.status}: {' '.join(response.data[:200].decode('latin-1').split())}")

    def _decode(self, answer: bytes, decode: Callable[[bytes], Any] = _decode_object) -> Any:
        try:
            return decode(answer)
        except msgspec.DecodeError:
            raise self._failed("does not answer as etcd 3.4 or newer does: check the URL") from None

    def _failed(self, why: str) -> Unavailable:
        url, *others = self.urls
        self.urls = [*others, url]
        return Unavailable(f"etcd at {url} {why}")
