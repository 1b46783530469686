"""Files of bearer tokens. Each line has one, so that an old and a new one can overlap."""

from __future__ import annotations

import re

from anchor_core.errors import InputError
from anchor_core.text.small_files import read_small

_LINE = re.compile(r"([!-~]+)(?:[ \t]+([^#].*))?")


def read_tokens(path: str) -> list[bytes]:
    return list(read_token_file(path, named=False))


def read_token_file(path: str, named: bool) -> dict[bytes, set[str]]:
    """Each token, with the afIds that its lines name after it. Only a file that is `named` may have those."""
    if not path:
        return {}
    tokens: dict[bytes, set[str]] = {}
    cure = "put a token of plain ASCII on each line, such as from `openssl rand -hex 24`"
    for number, raw in enumerate(read_small(path, "a token file").removeprefix(b"\xef\xbb\xbf").splitlines(), 1):
        line = raw.strip().decode(errors="replace")
        if not line or line.startswith("#"):
            continue
        found = _LINE.fullmatch(line)
        if not found or (found[2] and not named):
            raise InputError(f"{path}, line {number}: {cure}")
        tokens.setdefault(found[1].encode(), set()).update(filter(None, [found[2]]))
    if not tokens:
        raise InputError(f"{path}: {cure}")
    return tokens
