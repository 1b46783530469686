"""Records as bytes, in MessagePack. A tuple or a struct comes back as a list, and an enum as its value."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, Optional

import msgspec

FORMAT_VERSION = 3
Entry = tuple[tuple[str, str], Optional[bytes]]  # Kind and key, and the packed value or None for a deletion.

pack_record = msgspec.msgpack.Encoder().encode
pack_into = msgspec.msgpack.Encoder().encode_into  # A buffer that is used again spares growing a new one in steps.
unpack_record = msgspec.msgpack.Decoder().decode
unpack_entries = msgspec.msgpack.Decoder(list[Entry]).decode


def read_settings(record: str | Mapping[str, Any]) -> dict[str, Any]:
    """The settings that were changed over REST. Format 1 had a map. JSON holds a number of any size."""
    return json.loads(record) if isinstance(record, str) else dict(record)
