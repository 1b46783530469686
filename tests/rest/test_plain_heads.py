"""The short cut for a request's head reads it as the standard library does, or leaves it whole."""

import io
import random
from http.server import BaseHTTPRequestHandler

import pytest

from ryu_apps.rest.plain_heads import take_plain_head

HEAD = b"POST /v1/ues?wait=1 HTTP/1.1\r\nHost: localhost\r\nX-A: b: c \r\nx-a: d\r\nContent-Length: 2\r\n\r\n{}"
ODD = [b"", b" ", b"\t", b"\r", b"\n", b"\r\n", b"\r\n ", b":", b"/", b"_", b"0", b"\0", b"\x0b", b"\x85", b"From "]


def opened(request):
    reader = io.BufferedReader(io.BytesIO(request))
    return reader.readline(), reader


def by_library(request):
    handler = BaseHTTPRequestHandler.__new__(BaseHTTPRequestHandler)
    handler.raw_requestline, handler.rfile = opened(request)
    assert handler.parse_request() and handler.request_version == "HTTP/1.1"
    return handler.command, handler.path, handler.headers.items(), handler.rfile.read()


def was_taken(request):
    line, reader = opened(request)
    if head := take_plain_head(line, reader):
        assert (*head[:2], head[2].items(), reader.read()) == by_library(request), request
    else:
        assert line + reader.read() == request
    return bool(head)


def test_damaged_heads_are_read_alike_or_left_alone():
    rng, taken = random.Random(0), 0
    for _ in range(5000):
        request = HEAD
        for at in rng.sample(range(len(HEAD)), rng.randint(1, 2)):
            request = request[:at] + rng.choice(ODD) + request[at + rng.randint(0, 1) :]
        taken += was_taken(request)
    assert was_taken(HEAD) and 200 < taken < 2500


@pytest.mark.parametrize("fields", [b"A: b\r\n", b"A: b\r\n" * 101 + b"\r\n", b"A: " + b"b" * 70_000 + b"\r\n\r\n"])
def test_a_head_that_is_unfinished_or_beyond_the_librarys_limits_is_left_to_it(fields):
    assert not was_taken(b"GET / HTTP/1.1\r\n" + fields)
