"""Joins the parts of a machine's set-up into one script, which also has systemd run them again at each boot."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Iterator, Mapping

Parts = Mapping[str, Iterable[str]]  # The lines of each part, by its file's name. They run in the order of the names.
FOLDER, UNIT = "/etc/ryu-anchor/edge.d", "ryu-anchor-edge.service"
_HEAD = ("#!/bin/sh", "set -eu")
_UNIT_TEXT = f"""[Unit]
Description=What `anchorctl edge` has set up
Wants=network-online.target
After=network-online.target openvswitch-switch.service openvswitch.service nftables.service
Before=open5gs-upfd.service

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/run-parts {FOLDER}

[Install]
WantedBy=multi-user.target"""


def script(parts: Parts, root: str | None) -> str:
    """`root` is the folder that holds etc/. With None, nothing is kept for the next boot."""
    lines = (line for part in parts.values() for line in part) if root is None else _keeping(parts, root)
    return "\n".join([*_HEAD, *lines])


def _keeping(parts: Parts, root: str) -> Iterator[str]:
    """Each device has a file of its own, so that a later run for one more port leaves the others' in place."""
    yield "# Each part is run now. If it succeeds, it is kept for the next boot."
    yield f"root={shlex.quote(os.path.abspath(root).rstrip('/'))}"
    yield f'parts="$root{FOLDER}" units="$root/etc/systemd/system"'
    yield 'mkdir -p "$parts" "$units/multi-user.target.wants"'
    yield f"cat > \"$units/{UNIT}\" <<'UNIT'\n{_UNIT_TEXT}\nUNIT"
    yield f'ln -sf ../{UNIT} "$units/multi-user.target.wants/"'
    for name, lines in parts.items():
        yield from ("", "cat > \"$parts/.new\" <<'PART'", *_HEAD, *lines, "PART", '. "$parts/.new"')
        yield f'chmod +x "$parts/.new" && mv "$parts/.new" "$parts/{name.replace(".", "_")}"'  # run-parts skips dots.
