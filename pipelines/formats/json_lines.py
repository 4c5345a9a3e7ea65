"""JSON Lines, and whole JSON documents."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.json

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.formats.envelopes import chunk_of_records
from pointsketch.pipelines.formats.text import TextFile
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Chunk, Reject, Wanted, Written, envelope, flattened, respelt

MAX_DOCUMENT_BYTES = 64_000_000

_MOST_BRACKETS = 200
"""Arrow's parser recurses, so a line with more objects or lists than this is left to Python's."""

_FRAME_BYTES = 200_000
_FRAME = re.compile(
    r"""\{\s*(
        "[^"]*"\s*:\s*\{\s*"\d[^"]*"\s*:  # orient="columns"
      | "\d[^"]*"\s*:\s*\{  # "index"
      | "columns"\s*:\s*\[[^]]*\]\s*,\s*"(index|data)"  # "split"
      | "schema"\s*:\s*\{\s*"fields"\s*:\s*\[\s*\{\s*"name"  # "table"
    )""",
    re.VERBOSE,
)

_KEEPING_SPELLINGS = json.JSONDecoder(parse_float=Written)


@dataclass(frozen=True)
class JsonLines(Source):
    text: TextFile
    envelopes: str | None
    document: bool
    """Whether the file is one JSON array of rows or one GeoJSON object, which cannot be split."""

    @classmethod
    def open(cls, path: str, reading: ReadingSettings) -> Self:
        text = TextFile.open(path, reading.encoding)
        head = text.head(4096).lstrip()
        document = head[:1] == "[" and (head[1:].lstrip()[:1] in "{[]" or head[1:2] in "\r\n")
        if head[:1] == "{":
            document = _is_one_collection(text)
        return cls(path, text, reading.envelopes, document)

    def splits(self, counted: bool) -> Iterator[Split]:
        if not self.document:
            return self.text.splits(counted)
        return iter([Split(0, None, 0, len(self._document(None)) if counted else None)])

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        if self.document:
            yield from_values(self.path, self._document(wanted), self.envelopes, wanted)
            return
        done = split.rows_before
        for piece in self.text.pieces(split):
            data, guessed = piece.utf8()
            chunk = parse_lines(self.path, data, done, self.envelopes, wanted)
            yield replace(chunk, guessed_encoding=guessed)
            done += piece.rows

    def _document(self, wanted: Wanted | None) -> list[Any]:
        text = self.text.head(MAX_DOCUMENT_BYTES)
        if len(text.encode()) >= MAX_DOCUMENT_BYTES - 4:
            raise InputError(
                f"one JSON array may take {MAX_DOCUMENT_BYTES:,} bytes; use JSON Lines"
            )
        try:
            value = loads(text, wanted)
            return list(value["features"] if isinstance(value, dict) else value)
        except (ValueError, RecursionError, KeyError, TypeError) as error:
            raise InputError(f"it is neither JSON Lines nor one JSON array: {error}") from None


def loads(text: str, wanted: Wanted | None) -> Any:
    """One JSON value, whose numbers keep their spelling if a column needs that."""
    keeps = wanted and set(wanted.verbatim) - {envelope.ID}
    return _KEEPING_SPELLINGS.decode(text) if keeps else json.loads(text)


def from_values(
    source: str, values: list[Any], envelopes: str | None, wanted: Wanted | None
) -> Chunk:
    return chunk_of_records(source, enumerate(values, 1), [], envelopes, wanted)


def parse_lines(
    source: str, data: bytes, rows_before: int, envelopes: str | None, wanted: Wanted | None
) -> Chunk:
    """A chunk from whole lines of valid UTF-8."""
    table = None if envelopes else _parse_uniform(data)
    if table is not None and not respelt(table, wanted):
        return Chunk(source, table, np.arange(len(table)) + rows_before + 1)
    rejects: list[Reject] = []

    def records() -> Iterator[tuple[int, Any]]:
        for row, line in enumerate(data.splitlines(), rows_before + 1):
            try:
                if line.strip():
                    yield row, loads(line.decode().removeprefix("\ufeff"), wanted)
            except (ValueError, RecursionError) as error:
                rejects.append(Reject(source, row, f"not JSON: {error}", line.decode()))

    return chunk_of_records(source, records(), rejects, envelopes, wanted)


def _is_one_collection(text: TextFile) -> bool:
    """Whether it is GeoJSON's features in one object. Any other whole table in one is refused."""
    head = text.head(_FRAME_BYTES).strip()
    if re.match(r'\{\s*("type"\s*:\s*"FeatureCollection"|"features"\s*:\s*\[\s*\{)', head):
        return '"Feature"' in head or '"FeatureCollection"' in head
    if re.search(r"[\r\n]\{", head):
        return False
    if _FRAME.match(head):
        raise InputError(
            'it is one object that holds a whole frame; save it with orient="records", lines=True'
        )
    return False


def _parse_uniform(data: bytes) -> pa.Table | None:
    """Arrow's quick reading, if each line is one object and each column has one type."""
    raw = np.frombuffer(data.rstrip(), np.uint8)
    starts = np.append(0, np.flatnonzero(raw == ord("\n")) + 1)
    if not len(raw) or (raw[starts] != ord("{")).any():
        return None
    if np.add.reduceat((raw | 0x20) == ord("{"), starts, dtype=np.int32).max() > _MOST_BRACKETS:
        return None
    options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
    try:
        table = pyarrow.json.read_json(pa.BufferReader(data), options)
        # Arrow takes text that looks like a time for one, which would change a key's spelling.
        if texts := [(f.name, pa.string()) for f in table.schema if pa.types.is_timestamp(f.type)]:
            parsing = pyarrow.json.ParseOptions(explicit_schema=pa.schema(texts))
            again = pyarrow.json.read_json(pa.BufferReader(data), options, parsing)
            table = again.select(table.column_names)
        table.validate(full=True)
    except (pa.ArrowException, UnicodeError):
        return None
    return flattened(table) if len(table) == len(starts) and table.num_columns else None
