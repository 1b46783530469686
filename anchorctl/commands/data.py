"""`anchorctl data`: download the paper's data set from its publisher."""

from __future__ import annotations

import argparse
import hashlib
import urllib.parse
import warnings
from pathlib import Path
from typing import Callable

from anchor_core.errors import InputError
from anchor_core.files.streams import Source
from anchor_core.files.topologies import read_topology
from anchor_core.files.trace_formats.batch import Hints
from anchor_core.files.trace_formats.opening import open_file
from anchorctl.study.download import download
from anchorctl.terminal.output import show
from anchorctl.terminal.progress import bar

EXAMPLE = "anchorctl data cologne --out data --trace"
PUBLISHER = "http://kolntrace.project.citi-lab.fr/"
STATIONS_FILE = "koln_bs-deployment-D1_fixed.log"
TRACE_FILE = "koln.tr.bz2"
_CREDIT = "kolntrace, by S. Uppoor and M. Fiore (CITI). Treat it as CC BY-NC-SA 3.0: no commercial use."
_STATIONS, _LINKS = 247, 293  # As the paper prints them.
# The hash of the sorted positions in whole metres, so that spacing, line ends and order do not matter.
_POSITIONS_SHA256 = "32aa867b6e247bf1796fd3913398f56e24aca7581108f99ddd8390a18ee2a358"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=["cologne"], help="the data set")
    parser.add_argument("--out", metavar="FOLDER", default="data", help="where to put it (data)")
    parser.add_argument("--trace", action="store_true", help="also the whole day's trace, of 354 million rows")
    parser.add_argument("--from", dest="source", metavar="URL", default=PUBLISHER, help="a mirror's folder")


def run(args: argparse.Namespace) -> None:
    if not _is_web_address(args.source):
        raise InputError(f"--from is {args.source!r}; give the http:// or https:// address of a folder")
    folder, base = Path(args.out), args.source.rstrip("/")
    folder.mkdir(parents=True, exist_ok=True)
    result = {"topology": _obtain(f"{base}/{STATIONS_FILE}", folder / "koln_bs.txt", _check_stations, 1 << 20)}
    if args.trace:
        result["trace"] = _obtain(f"{base}/{TRACE_FILE}", folder / TRACE_FILE, _check_trace, 1 << 35)
    show(args, {**result, "credit": _CREDIT})


def _is_web_address(text: str) -> bool:
    try:
        parts = urllib.parse.urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and text.isascii()
    except ValueError:
        return False


def _obtain(url: str, target: Path, check: Callable[[Path], None], most_bytes: int) -> str:
    if not target.exists():
        download(url, target, check, most_bytes)
        return str(target)
    try:
        check(target)
    except InputError as error:
        raise InputError(f"{str(error).split('; ')[0]}; move that file away, or choose another --out") from None
    return str(target)


def _check_stations(path: Path) -> None:
    topology = read_topology(path)
    if (len(topology.ids), len(topology.links)) != (_STATIONS, _LINKS) or topology.xy is None:
        raise InputError(
            f"{path}: it gives {len(topology.ids)} stations and {len(topology.links)} links, "
            f"where Cologne has {_STATIONS} and {_LINKS}"
        )
    positions = sorted(topology.xy.round().astype(int).tolist())
    if hashlib.sha256(repr(positions).encode()).hexdigest() != _POSITIONS_SHA256:
        warnings.warn("the stations' positions differ from those that our figures were measured on", stacklevel=1)


def _check_trace(path: Path) -> None:
    """It starts with rows of a trace, and decompresses to its end, which verifies every checksum of bzip2."""
    source, size = Source(path), path.stat().st_size
    with path.open("rb") as file:
        if file.read(3) != b"BZh":
            raise InputError(f"{path}: it is not a bzip2 file")
    if next(open_file(source, Hints()).batches(), None) is None:
        raise InputError(f"{path}: it has no rows")
    with bar(desc="checking", total=size, unit="B", unit_scale=True) as shown:
        for _ in source.blocks():
            shown.update(round(source.share_read * size) - shown.n)
