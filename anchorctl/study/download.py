"""A download that shows progress, resumes, and takes its final name only once it has been checked.

pooch would start the day's trace, of 354 million rows, from the beginning after each interruption.
"""

from __future__ import annotations

import ssl
from pathlib import Path
from typing import Callable

import httpx

from anchor_core.errors import InputError
from anchorctl.terminal.progress import bar

_SILENCE_SECONDS = 60


def download(url: str, target: Path, check: Callable[[Path], None], most_bytes: int) -> None:
    """`check` raises InputError for wrong content, which is then discarded. An unfinished download is kept."""
    partial = target.with_name(target.name + ".part")
    try:
        _receive(url, partial, most_bytes)
    except httpx.HTTPStatusError as error:
        answer = f"{error.response.status_code} {error.response.reason_phrase}"
        raise InputError(f"{url}: the server answers {answer}; try later, or --from a mirror") from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise InputError(f"{url}: the download failed ({error}); run this again to resume, or use --from") from None
    try:
        check(partial)
    except InputError as error:
        partial.unlink()
        cause = str(error).replace(str(partial), target.name).split("; ")[0]
        raise InputError(f"{url}: discarded the download ({cause}); try again, or --from a mirror") from None
    partial.replace(target)


def _receive(url: str, partial: Path, most_bytes: int) -> None:
    held = partial.stat().st_size if partial.exists() else 0
    headers = {"Accept-Encoding": "identity", **({"Range": f"bytes={held}-"} if held else {})}
    trust = ssl.create_default_context()  # The system's authorities, where httpx would bring its own.
    with httpx.stream(
        "GET", url, headers=headers, verify=trust, follow_redirects=True, timeout=_SILENCE_SECONDS
    ) as response:
        if held and response.status_code == httpx.codes.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # Nothing is left to fetch. The check will tell whether what we hold is sound.
        response.raise_for_status()
        if response.status_code != httpx.codes.PARTIAL_CONTENT:
            held = 0
        total = held + int(response.headers.get("Content-Length", 0))
        shown = bar(desc=partial.stem, total=total or None, initial=held, unit="B", unit_scale=True)
        with shown, partial.open("ab" if held else "wb") as file:
            for block in response.iter_raw():
                held += file.write(block)
                shown.update(len(block))
                if max(held, total) > most_bytes:
                    partial.unlink()
                    raise InputError(f"{url}: it is over {most_bytes:,} bytes, more than expected; check the address")
