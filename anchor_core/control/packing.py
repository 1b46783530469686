"""Records as bytes, in MessagePack. A tuple or a struct comes back as a list, and an enum as its value."""

from __future__ import annotations

from typing import Optional

import msgspec

Entry = tuple[tuple[str, str], Optional[bytes]]  # Kind and key, and the packed value or None for a deletion.

pack_record = msgspec.msgpack.Encoder().encode
pack_into = msgspec.msgpack.Encoder().encode_into  # A buffer that is used again spares growing a new one in steps.
unpack_record = msgspec.msgpack.Decoder().decode
unpack_entries = msgspec.msgpack.Decoder(list[Entry]).decode
