"""Reads a file that people write by hand, so that naming a huge one by mistake gives an error and takes no memory."""

from __future__ import annotations

import os

from anchor_core.errors import InputError


def read_small(path: str | os.PathLike[str], what: str, most_mib: int = 1) -> bytes:
    """`what` is the kind of file that is expected, as in "a token file"."""
    with open(path, "rb") as file:
        data = file.read((most_mib << 20) + 1)
    if len(data) > most_mib << 20:
        raise InputError(f"{path} is larger than {most_mib} MiB, the limit for {what}: check that it is the right file")
    return data
