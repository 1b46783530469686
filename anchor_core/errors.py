"""The errors and warnings that are the user's to fix.

Messages name options as flags, such as `--max-gap 120`. They are shown so under `naming_flags`, which the command
line uses. Python's callers and the controller's configuration file are shown the keyword: `max_gap=120`.
"""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping

# The flags that are keywords too, with the values that a message may give them. Any other flag is left as it is.
_TEXT = r"'[^']*'|[A-Z]{4,}|%[%\w]+|\w+=[^\s,;]+(?:,\w+=[^\s,;]+)*"
_WORDS = "hops|distance|metres|degrees|pixels|s|ms|days|clock|overnight"
_SWITCHES = ("react", "largest-part", "generated")
_WITH_VALUES = (
    "alphas|anchors|bbox|columns|encoding|epochs|from-time|latency-attribute|latency-from|link-range|links|max-gap|jobs|model|reacting|scheduler|"
    "share|strategy|warm-up|weights|slot-seconds|target-latency|time-format|topology-columns|topology-units|trace-units|until-time"
)
_FLAG = re.compile(
    rf"(?<![\w/'-])--({'|'.join(_SWITCHES)}|{_WITH_VALUES})(?![\w-])"
    rf"(?: (?:([\d.]*\d|[NX])|({_TEXT}|{_WORDS}))(?![\w-]))?"
)
_as_flags = False


class _NamesOptions(Exception):
    renamed: Mapping[str, str] = {}  # the keywords that the function which was called has under other names

    def __str__(self) -> str:
        return super().__str__() if _as_flags else _FLAG.sub(self._keyword, super().__str__())

    def _keyword(self, found: re.Match[str]) -> str:
        flag, number, text = found.groups()
        keyword = flag.replace("-", "_")
        value = "True" if flag in _SWITCHES else number or (text and repr(text.strip("'")))
        return self.renamed.get(keyword, keyword) + (f"={value}" if value else "")


class InputError(_NamesOptions, ValueError):
    """A file, option or request is wrong. The message names the place, the cause and the cure."""


class Conflict(InputError):
    """A request is well formed, but clashes with what is there."""


class InputWarning(_NamesOptions, UserWarning):
    """The input was used, but the user should know how."""


def warn(message: str) -> None:
    warnings.warn(InputWarning(message), stacklevel=2)


@contextlib.contextmanager
def placed_in(name: object) -> Iterator[None]:
    """Puts a file's name before an error that is raised without one."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error.args[0]}") from None


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    global _as_flags
    before, _as_flags = _as_flags, True
    try:
        yield
    finally:
        _as_flags = before


@contextlib.contextmanager
def own_keywords(**renamed: str) -> Iterator[None]:
    """Decorates a function whose keywords differ from the flags, as `units` does from `--trace-units`."""
    try:
        yield
    except InputError as error:
        error.renamed = renamed
        raise
