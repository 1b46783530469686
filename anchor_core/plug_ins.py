"""Users' own strategies and predictors: finding them, and saying in one message where they failed."""

from __future__ import annotations

import contextlib
import importlib
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError

_OURS = str(Path(__file__).parent)


class PlugIn(str):
    """A function that was given from Python, in a setting that otherwise holds its name."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, function: Callable[..., Any], suffix: str = "") -> PlugIn:
        own = getattr(function, "__name__", type(function).__name__)
        name = cls(f"{getattr(function, '__module__', '')}:{own}{suffix}")
        name.function = function
        return name


def load_plug_in(kind: str, name: str) -> Callable[..., Any]:
    """The function that "package.module:function" names. Whatever it raises becomes an `InputError`."""
    if isinstance(name, PlugIn):
        return _blaming(kind, name)(name.function)
    module, _, attribute = name.partition(":")
    with _blaming(kind, name):
        try:
            function = getattr(importlib.import_module(module), attribute, None)
        except ModuleNotFoundError as error:
            raise InputError(f"{kind} {name}: {error}; it must be importable, say through PYTHONPATH") from error
    if not callable(function):
        raise InputError(f"{kind} {name}: the module {module} has no function {attribute}")
    return _blaming(kind, name)(function)


@contextlib.contextmanager
def _blaming(kind: str, name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # The deepest frame of the user's own file, and not that of a library which it called.
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
        place = next(
            (f", at {f.filename}, line {f.lineno}" for f in frames[::-1] if f.filename == frames[0].filename), ""
        )
        raise InputError(f"{kind} {name} failed{place}: {type(error).__name__}: {error}") from error


def _is_users(file: str) -> bool:
    return not file.startswith((_OURS, "<frozen")) and file not in (contextlib.__file__, importlib.__file__)
