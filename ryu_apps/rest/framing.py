"""Where one HTTP request ends and the next begins (RFC 9112, section 6).

Eventlet guesses at a head that has several readings. A proxy in front may guess otherwise, and a body would then run
as a request that the proxy never saw. So such a head is refused, and its connection is closed.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

_FIELD = re.compile(rb"([-!#$%&'*+.^_`|~0-9A-Za-z]+):([\t\x20-\x7e\x80-\xff]*)\r?\n")
_LENGTH = re.compile(rb"[0-9]{1,18}")


def ambiguity(lines: Sequence[bytes], version: str) -> str | None:
    """What is wrong with a request's header lines, if anything. The last line is the empty one."""
    fields: dict[bytes, list[bytes]] = {b"content-length": [], b"transfer-encoding": [], b"host": []}
    if not lines or lines[-1] not in (b"\r\n", b"\n"):
        return "the head is cut short"
    for line in lines[:-1]:
        if not (field := _FIELD.fullmatch(line)):
            return "a header is not one line of the form `Name: value`"
        fields.get(field[1].lower(), []).append(field[2].lower().lstrip(b" \t"))
    lengths, encodings, hosts = fields.values()
    if len(lengths) + len(encodings) > 1 or len(hosts) > 1:
        return "give one Host, and one Content-Length or else one Transfer-Encoding"
    if lengths and not _LENGTH.fullmatch(lengths[0].rstrip(b" \t")):
        return "Content-Length must be a whole number"
    if encodings and (encodings[0].rstrip(b" \t"), version) != (b"chunked", "HTTP/1.1"):
        return "the only Transfer-Encoding is `chunked`, in HTTP/1.1"
    return None
