"""Records as bytes, in MessagePack. A tuple comes back as a list."""

from __future__ import annotations

from typing import Any

import msgpack


def _clamped(value: Any) -> int:
    """A sum of the counts that a faulty UPF reports can pass 64 bits."""
    if type(value) is not int:
        raise TypeError(f"a record cannot hold a {type(value).__name__}")
    return min(max(value, -(2**63)), 2**64 - 1)


pack_record = msgpack.Packer(default=_clamped, unicode_errors="surrogatepass").pack


def unpack_record(data: bytes) -> Any:
    return msgpack.unpackb(data, strict_map_key=False, unicode_errors="surrogatepass")
