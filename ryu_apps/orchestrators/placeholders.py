"""The values that a command or a template may name: {site}, {address}, {port} and {mac}."""

from __future__ import annotations

import re

from anchor_core.errors import InputError
from anchor_core.network.inventory import Upf

PLACEHOLDER = re.compile(r"(?<![{$])\{([a-z_]+)\}")  # Not a shell's ${name}, nor a Go template's {{name}}.
_NAMES = ("site", "address", "port", "mac")


def check(text: str, place: str) -> None:
    for name in PLACEHOLDER.findall(text):
        if name not in _NAMES:
            raise InputError(f"{place}: there is no placeholder {{{name}}}; use {{{'}, {'.join(_NAMES)}}}")


def filled(text: str, upf: Upf) -> str:
    values = dict(zip(_NAMES, (upf.site, upf.pfcp[0], str(upf.pfcp[1]), upf.n3.mac)))
    return PLACEHOLDER.sub(lambda found: values[found[1]], text)
