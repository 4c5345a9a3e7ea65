"""Text files, compressed or not, as pieces of UTF-8 that end where a record ends."""

import bz2
import codecs
import gzip
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.pipelines.formats import base
from pointsketch.pipelines.formats.base import MAX_ROW_BYTES, Split
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import kernel

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SUFFIXES = ".gz", ".bz2", ".xz", ".zst", ".zstd"

ERRORS = zlib.error, lzma.LZMAError, zstd.ZstdError

_KINDS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2),
    "xz": (rb"\xfd7zXZ\x00", lzma),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd),
}


def kind_of(start: bytes) -> str | None:
    return next((kind for kind, (mark, _) in _KINDS.items() if re.match(mark, start)), None)


def opened(file: IO[bytes], kind: str | None) -> IO[bytes]:
    return _KINDS[kind][1].open(file) if kind else file


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTE, _RETURN, _FEED = b'"\r\n'


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.start + 1].decode("cp1252", "replace"), error.start + 1


codecs.register_error("pointsketch.cp1252", _as_windows_1252)


def detect_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 if the first bytes say so. None means UTF-8, or else Windows-1252."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name, high_bytes in ("utf-16-le", head[1:64:2]), ("utf-16-be", head[0:64:2]):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    return None


def decode_document(data: bytes) -> str:
    """A whole small file as text."""
    return data.decode(detect_encoding(data) or "utf-8", "pointsketch.cp1252").removeprefix(
        "\ufeff"
    )


@dataclass(frozen=True)
class Piece:
    """Whole records, which began at byte `start` of a file that can be split."""

    data: bytes
    start: int
    rows: int
    is_last: bool = False
    """Whether the file ends with it."""

    def utf8(self) -> tuple[bytes, bool]:
        """The data as valid UTF-8, and whether any of it had to be read as Windows-1252."""
        try:
            if not self.data.isascii():
                self.data.decode()
        except UnicodeDecodeError:
            return self.data.decode("utf-8", "pointsketch.cp1252").encode(), True
        return self.data, False


@dataclass(frozen=True)
class TextFile:
    """A file of records, one to a line. With a `delimiter`, quoted cells may hold line breaks."""

    path: str
    encoding: str | None
    compression: str | None
    delimiter: str | None = None

    @classmethod
    def open(cls, path: str, encoding: str | None) -> Self:
        with files.open_binary(path) as file:
            kind = kind_of(file.read(16))
        return cls(path, encoding or detect_encoding(cls(path, None, kind).start(64)), kind)

    def start(self, size: int) -> bytes:
        """The first bytes, once they are decompressed."""
        with self._bytes() as file:
            return file.read(size)

    def head(self, size: int) -> str:
        """About the first `size` bytes, as text."""
        data = b""
        for block in self._blocks(0, None, size):
            if len(data := data + block) >= size:
                break
        return Piece(data, 0, 0).utf8()[0].decode().removeprefix("\ufeff")

    def splits(self, counted: bool) -> Iterator[Split]:
        """One quick scan finds true record ends, and numbers the rows for every worker."""
        splittable = self.encoding is None and self.compression is None
        if splittable and (counted or files.match(self.path)[self.path] > base.SPLIT_BYTES):
            whole = Split(0, None, 0, None)
            yield from base.group([(p.start, len(p.data), p.rows) for p in self.pieces(whole)])
        else:
            whole = Split(0, None, 0, None)
            yield Split(
                0, None, 0, sum(piece.rows for piece in self.pieces(whole)) if counted else None
            )

    def pieces(self, split: Split) -> Iterator[Piece]:
        """The split's records. A last one with no line end stays with those before it."""
        held = None
        for piece in self._pieces(split):
            if held and not piece.data.endswith((b"\n", b"\r")):
                piece = Piece(held.data + piece.data, held.start, held.rows + piece.rows)
            elif held:
                yield held
            held = piece
        if held:
            yield replace(held, is_last=split.stop is None)

    def _pieces(self, split: Split) -> Iterator[Piece]:
        rest, start, row = b"", split.start, split.rows_before
        for block in self._blocks(split.start, split.stop, base.CHUNK_BYTES):
            rest += block
            if start == 0 and rest.startswith(codecs.BOM_UTF8):
                rest, start = rest[len(codecs.BOM_UTF8) :], len(codecs.BOM_UTF8)
            end, rows = self.whole_records(rest, len(rest))
            if end:
                yield Piece(rest[:end], start, rows)
                rest, start, row = rest[end:], start + end, row + rows
            if len(rest) > MAX_ROW_BYTES:
                raise InputError(
                    f"row {row + 1} is longer than {MAX_ROW_BYTES:,} bytes; is a quote left open?"
                )
        if rest:
            if not self.whole_records(rest + b"\n", 1)[1]:
                raise InputError(f"row {row + 1} opens a quote that is never closed")
            yield Piece(rest, start, 1)

    def whole_records(self, data: bytes, most: int) -> tuple[int, int]:
        """The bytes that the first whole records of `data` take, up to `most`, and their number."""
        if most >= len(data) and not (self.delimiter and b'"' in data) and b"\r" not in data:
            return data.rfind(b"\n") + 1, int(
                np.count_nonzero(np.frombuffer(data, np.uint8) == _FEED)
            )
        return _scan(
            np.frombuffer(data, np.uint8), ord(self.delimiter) if self.delimiter else -1, most
        )

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        with files.open_binary(self.path) as file:
            yield opened(file, self.compression)

    def _blocks(self, start: int, stop: int | None, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)() if self.encoding else None
        with self._bytes() as file:
            file.seek(start)
            while True:
                block = file.read(size if stop is None else min(size, stop - start))
                start += len(block)
                try:
                    text = decoder.decode(block, final=not block).encode() if decoder else block
                except UnicodeError:
                    raise InputError(
                        f"it is not {self.encoding} text; give its --encoding"
                    ) from None
                if not block:
                    return
                yield text


@kernel
def _scan(data: NDArray[np.uint8], delimiter: int, most: int) -> tuple[int, int]:
    """As in Arrow's parser, a quote opens only at the start of a cell, or right after one closed.

    A carriage return at the very end may be half of a line break, so it does not end a record.
    """
    end, rows, quoted, may_open = 0, 0, False, True
    for at in range(len(data)):
        byte = data[at]
        if quoted:
            quoted, may_open = byte != _QUOTE, True
        elif byte == _FEED or (byte == _RETURN and at + 1 < len(data) and data[at + 1] != _FEED):
            end, rows, may_open = at + 1, rows + 1, True
            if rows == most:
                break
        else:
            quoted, may_open = may_open and byte == _QUOTE and delimiter >= 0, byte == delimiter
    return end, rows
