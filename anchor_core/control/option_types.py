"""The types of the controller's options. Each has a constraint that msgspec checks, or a function that reads it."""

from __future__ import annotations

import configparser
import sys
from collections.abc import Callable
from ipaddress import ip_address, ip_network
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import msgspec
from msgspec import Meta


def each_word(read: Callable[[str], str]) -> Callable[[str], tuple[str, ...]]:
    return lambda text: tuple(map(read, text.replace(",", " ").split()))


def _names(text: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, text.replace("\n", ",").split(","))))


def _truth(text: str) -> bool:
    if text.lower() not in configparser.ConfigParser.BOOLEAN_STATES:
        raise ValueError("write true or false")
    return configparser.ConfigParser.BOOLEAN_STATES[text.lower()]


Amount = Annotated[float, Meta(ge=0, le=sys.float_info.max, description="give a number, 0 or more")]
Positive = Annotated[float, Meta(gt=0, le=sys.float_info.max, description="give a number, above 0")]
Count = Annotated[int, Meta(gt=0, description="give a whole number, above 0")]
Port = Annotated[int, Meta(ge=0, le=65535, description="a port is a whole number up to 65535")]
Dnn = Annotated[
    str,
    Meta(pattern=r"\A[^.]{1,63}(\.[^.]{1,63})*\Z", description="a DNN is labels of 1 to 63 characters, joined by dots"),
]
File = Annotated[str, Meta(description="a path, which starts at the file that gives it")]
Flag = Annotated[bool, _truth]
Names = Annotated[tuple[str, ...], _names]
Address = Annotated[str, lambda text: str(ip_address("127.0.0.1" if text == "localhost" else text))]
Networks = Annotated[tuple[str, ...], each_word(lambda word: str(ip_network(word)))]


def read_option(text: str, kind: Any) -> Any:
    """Raises ValueError, which says what to write."""
    base, note = get_args(kind) if get_origin(kind) is Annotated else (kind, None)
    if callable(note):
        return note(text)
    try:
        return msgspec.convert(float(text) if base in (int, float) else text, kind, strict=False)
    except (ValueError, msgspec.ValidationError):
        raise ValueError(note.description if note else f"choose {' or '.join(filter(None, get_args(kind)))}") from None


def files_among(options: type) -> list[str]:
    return [name for name, kind in get_type_hints(options, include_extras=True).items() if kind == File]
