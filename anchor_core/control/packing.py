"""Records as bytes, in MessagePack. A tuple or a struct comes back as a list.

msgspec is four times as quick. msgpack takes what it refuses: a count beyond 64 bits, or a name that is not Unicode.
"""

from __future__ import annotations

from typing import Any, Optional

import msgpack
import msgspec

Entry = tuple[tuple[str, str], Optional[bytes]]  # Kind and key, and the packed value or None for a deletion.


def _packable(value: Any) -> Any:
    """A sum of the counts that a faulty UPF reports can pass 64 bits, and is clamped."""
    if isinstance(value, msgspec.Struct):
        return msgspec.structs.astuple(value)
    if type(value) is not int:
        raise TypeError(f"a record cannot hold a {type(value).__name__}")
    return min(max(value, -(2**63)), 2**64 - 1)


_pack, _unpack = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder().decode
_unpack_entries = msgspec.msgpack.Decoder(list[Entry]).decode


def pack_record(value: Any) -> bytes:
    try:
        return _pack(value)
    except (OverflowError, UnicodeError):
        return msgpack.packb(value, default=_packable, unicode_errors="surrogatepass")


def unpack_record(data: bytes) -> Any:
    try:
        return _unpack(data)
    except (UnicodeError, msgspec.DecodeError):
        return msgpack.unpackb(data, strict_map_key=False, unicode_errors="surrogatepass")


def unpack_entries(data: bytes) -> list[Entry]:
    try:
        return _unpack_entries(data)
    except (UnicodeError, msgspec.DecodeError):
        return [((kind, key), value) for (kind, key), value in unpack_record(data)]
