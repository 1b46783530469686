"""Figures as files that a publisher accepts."""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.files.streams import replacing

FORMATS = (".png", ".svg", ".pdf")


def check_figure_path(path: Path) -> None:
    """Refuse before the work is done what `save_figure` would fail at after it."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}; make it first")
    if not importlib.util.find_spec("matplotlib"):
        raise InputError('--plot needs matplotlib; run pip install ".[plot]" in the checkout')


def save_figure(figure: Any, path: Path) -> None:
    import matplotlib

    # 42 embeds TrueType. Matplotlib's default is Type 3, which IEEE refuses.
    with replacing(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, format=path.suffix[1:].lower())


def plain(text: str) -> str:
    """Matplotlib would read a pair of dollars as a formula."""
    return text.replace("$", r"\$")
