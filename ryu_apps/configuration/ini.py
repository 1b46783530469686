"""An INI file's options, each with its line, which configparser does not tell."""

from __future__ import annotations

import configparser
import re
from collections.abc import Iterator
from typing import NamedTuple

from anchor_core.errors import InputError
from anchor_core.text.decoding import decode
from anchor_core.text.small_files import read_small

# A comment starts after white space and outside quotes, so that a command may hold either mark.
_BEFORE_COMMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|\S|\s(?![#;]))*)""")


class Option(NamedTuple):
    section: str  # In lower case, as is the key.
    key: str
    text: str
    line: int


def read_ini(path: str) -> Iterator[Option]:
    text = decode(read_small(path, "a configuration"))
    lines = [_BEFORE_COMMENT.split(line, 1)[1] for line in re.split(r"\r\n?|\n", text)]
    ini = configparser.ConfigParser(interpolation=None, default_section="\0")
    ini.optionxform = lambda key: key.lower().replace("-", "_")  # type: ignore[method-assign, assignment]
    first_seen: dict[tuple[str, str], int] = {}

    def counted() -> Iterator[str]:
        for number, line in enumerate(lines, 1):
            yield line
            for section in ini.sections()[-1:]:  # The parser has taken the line by now.
                for key in ini.options(section)[-1:]:
                    first_seen.setdefault((section, key), number)

    try:
        ini.read_file(counted(), path)
    except configparser.MissingSectionHeaderError as error:
        raise InputError(f"{path}, line {error.lineno}: put the line [anchor] above the options") from None
    except configparser.ParsingError as error:
        raise InputError(f"{path}, line {error.errors[0][0]}: write `option = value`, or # before a comment") from None
    except (configparser.DuplicateOptionError, configparser.DuplicateSectionError) as error:
        twice = getattr(error, "option", f"[{error.section}]")
        raise InputError(f"{path}, line {error.lineno}: `{twice}` is given twice: keep one") from None
    for (section, key), number in first_seen.items():
        text = ini[section][key].strip()
        if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]:
            text = text[1:-1]
        yield Option(section.strip().lower(), key, text, number)
