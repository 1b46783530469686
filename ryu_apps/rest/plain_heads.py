"""A short cut for the head of an ordinary request. The standard library reads it as an e-mail, which is slow.

It takes only what has one reading. Anything else is left to the library, which alone says what is accepted.
"""

from __future__ import annotations

import re
from http.client import HTTPMessage
from io import BufferedReader

_LINE = re.compile(rb"([A-Z]+) (/(?!/)[!-~]*) HTTP/1\.1\r\n")
_FIELDS = re.compile(rb"(?:[A-Za-z0-9-]+: [!-~][ -~]*\r\n){1,50}\r\n")


def take_plain_head(line: bytes, reader: BufferedReader) -> tuple[str, str, HTTPMessage] | None:
    """The method, path and headers of the request that begins with `line`. With None, nothing has been taken."""
    start = _LINE.fullmatch(line)
    if not (start and (fields := _FIELDS.match(reader.peek()))):
        return None
    headers = HTTPMessage()
    for field in reader.read(fields.end())[:-4].decode().split("\r\n"):
        headers.set_raw(*field.split(": ", 1))
    return start[1].decode(), start[2].decode(), headers
