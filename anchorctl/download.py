"""A download that shows progress, resumes, and takes its final name only once it has been checked."""

from __future__ import annotations

import http.client
import urllib.error
import urllib.request
from pathlib import Path
from typing import Callable

from anchor_core.errors import InputError
from anchorctl.progress import bar

_SILENCE_SECONDS = 60


def download(url: str, target: Path, check: Callable[[Path], None], most_bytes: int) -> None:
    """`check` raises InputError for wrong content, which is then discarded. An unfinished download is kept."""
    partial = target.with_name(target.name + ".part")
    try:
        _receive(url, partial, most_bytes)
    except urllib.error.HTTPError as error:
        raise InputError(
            f"{url}: the server answers {error.code} {error.reason}; try later, or --from a mirror"
        ) from None
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, OSError) and error.filename:
            raise
        cause = getattr(error, "reason", error)
        raise InputError(f"{url}: the download failed ({cause}); run this again to resume, or use --from") from None
    try:
        check(partial)
    except InputError as error:
        partial.unlink()
        cause = str(error).replace(str(partial), target.name).split("; ")[0]
        raise InputError(f"{url}: discarded the download ({cause}); try again, or --from a mirror") from None
    partial.replace(target)


def _receive(url: str, partial: Path, most_bytes: int) -> None:
    held = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={held}-"} if held else {})
    try:
        response = urllib.request.urlopen(request, timeout=_SILENCE_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        if held and error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # Nothing is left to fetch. The check will tell whether what we hold is sound.
        raise
    if response.status != http.HTTPStatus.PARTIAL_CONTENT:
        held = 0
    total = None if response.length is None else held + response.length
    shown = bar(desc=partial.stem, total=total, initial=held, unit="B", unit_scale=True)
    with response, shown, partial.open("ab" if held else "wb") as file:
        while max(held, total or 0) <= most_bytes and (block := response.read1(1 << 20)):
            held += file.write(block)
            shown.update(len(block))
    if max(held, total or 0) > most_bytes:
        partial.unlink()
        raise InputError(f"{url}: it is over {most_bytes:,} bytes, far more than expected; check the address")
    if total is not None and held < total:
        raise ConnectionError(f"cut off after {held:,} of {total:,} bytes")
