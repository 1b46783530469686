"""Bytes in and out: compression, encodings, and files that appear whole or not at all."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import functools
import gzip
import hashlib
import itertools
import json
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.text.decoding import narrow_encoding, wide_encoding

BLOCK_BYTES = 1 << 20
_WHOLE_MB = 64
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb".{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gz, bz2 or xz",
}


class CutOff(InputError):
    """A compressed file ends early. What came before is sound."""


class Empty(InputError):
    """A file has nothing in it, which in a folder of many is no fault."""


class Source:
    """A user's file, known by its content and not by its name, which can be read any number of times."""

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        try:
            "".encode(encoding or "utf_8")
        except LookupError:
            raise InputError(f"--encoding is {encoding!r}; use a name that Python knows, such as cp1250") from None
        self._stated, self._encoding, self._is_packed = encoding, "", False
        self.name = self._path = os.fspath(path)
        try:
            with open(path, "rb") as file:
                if not file.seekable():  # A pipe can be read only once.
                    self._become(iter(functools.partial(file.read, BLOCK_BYTES), b""))
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}; give the path of a readable file") from None
        self.share_read = 0.0  # for progress
        self.wide = wide_encoding(head := next(self.blocks(1 << 16), b""))
        if self.wide:  # From here on UTF-16 is UTF-8, whatever an XML declaration says.
            self._become(map(str.encode, codecs.iterdecode(self.blocks(), self.wide, "replace")))
            head = next(self.blocks(1 << 16), b"")
        for magic, what in _FOREIGN.items():
            if re.match(magic, head, re.DOTALL):
                raise InputError(f"{self.name}: this is {what}")
        self.head = head.removeprefix(codecs.BOM_UTF8).lstrip()
        if not self.head and len(head) < 1 << 16:
            raise Empty(f"{self.name}: the file is empty; check the path, and that it was written in full")

    def _become(self, content: Iterable[bytes]) -> None:
        copy = tempfile.NamedTemporaryFile()  # noqa: SIM115
        copy.writelines(content)
        copy.flush()
        self._copy, self._path, self._is_packed = copy, copy.name, False

    def blocks(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """The content, decompressed, `size` bytes at a time."""
        with open(self._path, "rb") as file:
            opener = next((opener for magic, opener in _COMPRESSED.items() if file.peek(6).startswith(magic)), None)
            stream, self._is_packed = opener(file) if opener else file, bool(opener)
            stored, lacking, parts = max(os.path.getsize(self._path), 1), size, []
            try:
                while part := stream.read1(lacking):
                    parts.append(part)
                    self.share_read, lacking = file.tell() / stored, lacking - len(part)
                    if not lacking:
                        yield b"".join(parts)
                        parts, lacking = [], size
            except EOFError:
                if parts:
                    yield b"".join(parts)
                raise CutOff(f"{self.name}: the compressed file is cut off; copy or download it again") from None
            except (OSError, lzma.LZMAError, zlib.error) as error:
                raise InputError(f"{self.name}: the file is damaged ({error}); copy or download it again") from None
            if parts:
                yield b"".join(parts)

    def lines(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """The text in blocks of whole lines that end in LF, in UTF-8 and without a byte-order mark."""
        rest = b""
        for block in _ahead(self.blocks(size)) if self._is_packed else self.blocks(size):
            if b"\0" in block:
                raise InputError(f"{self.name}: this is binary data, not a table; save it as CSV in UTF-8")
            # The last block stays whole, so that how a file ends cannot change its first rows.
            if len(block) == size and (end := block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1):
                yield self._plain(rest + memoryview(block)[:end])
                rest = block[end:]
            elif len(rest := rest + block) > 2 * BLOCK_BYTES:
                raise InputError(f"{self.name}: a line is longer than the limit of 1 MB; write one row to a line")
        if rest:
            yield self._plain(rest if rest.endswith(b"\n") else rest + b"\n")

    def _plain(self, block: bytes) -> bytes:
        if b"\r" in block:
            block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return block if block.isascii() else self._decoded(block).encode()

    def _decoded(self, content: bytes) -> str:
        """The first part of the file that is not ASCII settles its encoding."""
        self._encoding = self._encoding or narrow_encoding(content, self.name, self._stated)
        try:
            return content.decode(self._encoding).replace("\ufeff", "")
        except UnicodeDecodeError as error:
            near = content[max(error.start - 20, 0) : error.end + 20]
            cure = "save it as UTF-8, or name its encoding with --encoding"
            raise InputError(f"{self.name}: it is not {self._encoding} throughout, as in {near!r}; {cure}") from None

    def text(self) -> str:
        return self._decoded(self.whole())

    def whole(self) -> bytes:
        content = b"".join(itertools.islice(self.blocks(), _WHOLE_MB + 1))
        if len(content) > _WHOLE_MB * BLOCK_BYTES:
            raise InputError(f"{self.name}: it is larger than the limit of {_WHOLE_MB} MB; is it the right file?")
        return content

    def parsed(self, **options: Any) -> Any:
        """As JSON. `options` are those of `json.loads`."""
        text = self.text()
        try:
            return json.loads(text, **options)
        except json.JSONDecodeError as error:
            raise InputError(f"{self.name}, line {error.lineno}: not valid JSON ({error.msg}); correct it") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.name}: not valid JSON ({error}); correct it") from None

    json = functools.cached_property(parsed)

    def digest(self) -> str:
        digest = hashlib.sha256()
        with open(self._path, "rb") as file:
            while block := file.read(BLOCK_BYTES):
                digest.update(block)
        return digest.hexdigest()

    def unpacked(self) -> str:
        """The path of the decompressed content, for a format that is read out of order."""
        if self._is_packed:
            self._become(self.blocks())
        return self._path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path that becomes `path` if the block succeeds, so that a failure leaves the old file as it was."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):  # A device or a pipe, such as /dev/stdout.
        yield Path(path)
        return
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        scratch.touch()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name a file in a folder that you can write to") from None
    try:
        yield scratch
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _ahead(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Decompresses the next block while this one is used."""
    thread = ThreadPoolExecutor(1)
    try:
        coming = thread.submit(next, blocks, b"")
        while block := coming.result():
            coming = thread.submit(next, blocks, b"")
            yield block
    finally:
        thread.shutdown(wait=False)  # After an error the collector may close this in that very thread.
