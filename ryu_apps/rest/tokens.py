"""Files of bearer tokens."""

from __future__ import annotations

from pathlib import Path

from anchor_core.errors import InputError


def read_tokens(path: str) -> list[bytes]:
    """One to a line, so that an old and a new one can overlap."""
    if not path:
        return []
    lines = [line.strip() for line in Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()]
    tokens = [line for line in lines if line and not line.startswith(b"#")]
    if not tokens or not all(0x20 < octet < 0x7F for token in tokens for octet in token):
        raise InputError(f"{path}: put a token of plain ASCII on each line, such as from `openssl rand -hex 24`")
    return tokens
