"""CSV and TSV files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.formats.dialect import HEAD_BYTES, Dialect, single_spaced, sniff
from pointsketch.pipelines.formats.text import TextFile
from pointsketch.pipelines.formats.totals import without_total
from pointsketch.sketches import InputError, Notice
from pointsketch.sketches.toolkit import (
    Ints,
)
from pointsketch.transforms.rows import Chunk, Reject, Wanted, find

_BLOCK_BYTES = 500_000


@dataclass(frozen=True)
class Delimited(Source):
    text: TextFile
    dialect: Dialect

    @classmethod
    def open(cls, path: str, reading: ReadingSettings, expected: Sequence[str]) -> Self:
        text = TextFile.open(path, reading.encoding)
        if "\0" in (head := text.head(HEAD_BYTES)):
            raise InputError(
                "it is not text, Parquet, ORC, Arrow, Avro or .npy; save it as one of those"
            )
        dialect = sniff(head, reading, expected)
        return cls(
            path, text if dialect.words else replace(text, delimiter=dialect.delimiter), dialect
        )

    @property
    def header_rows(self) -> int:
        return self.dialect.header_rows

    @property
    def notes(self) -> tuple[str, ...]:
        return self.dialect.notes

    @property
    def notices(self) -> tuple[Notice, ...]:
        return self.dialect.notices

    def splits(self, counted: bool) -> Iterator[Split]:
        return self.text.splits(counted)

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        names, header_rows, done = self.dialect.names, self.dialect.header_rows, split.rows_before
        if not names:
            return
        types = {} if wanted is None else self._types(wanted)
        for piece in self.text.pieces(split):
            data, guessed = piece.utf8()
            rows, done = np.arange(max(done, header_rows), done + piece.rows) + 1, done + piece.rows
            if len(rows) < piece.rows:
                data = data[self.text.whole_records(data + b"\n", piece.rows - len(rows))[0] :]
            if self.dialect.aligned:
                data = single_spaced(data)
            if self.dialect.words:
                data = re.sub(rb" (?=[\r\n]|\Z)", b"", data)
            table = self._parse_clean(data, types) if len(rows) and types else None
            chunk = self._parse_any(data, rows) if table is None else Chunk(self.path, table, rows)
            chunk = replace(
                chunk,
                header_rows=header_rows,
                decimal=self.dialect.decimal,
                guessed_encoding=guessed,
                header=names,
                aside={names[0]: "words"} if self.dialect.words else {},
                untyped=True,
            )
            if piece.is_last and not self.dialect.words:
                chunk = without_total(chunk, data, self.dialect, done == piece.rows)
            yield chunk

    def _types(self, wanted: Wanted) -> dict[int, Any]:
        names, sure = self.dialect.names, self.dialect.decimal != "?"
        numeric = {find(name, names) for name in wanted.numbers} if sure else set()
        return {
            names.index(name): pa.float64() if name in numeric else pa.string()
            for name in wanted.among(names)
        }

    def _parse_clean(self, data: bytes, types: dict[int, Any]) -> pa.Table | None:
        """The wanted columns, converted as they are parsed; None if any row needs a closer look."""
        try:
            table = self._parse(data, types, None)
        except pa.ArrowInvalid:
            return None
        return None if any(column.null_count for column in table.columns) else table

    def _parse_any(self, data: bytes, rows: Ints) -> Chunk:
        """Every column as text, less the blank rows and those with a wrong number of cells."""
        width, ragged = len(self.dialect.names), []

        def skip(row: Any) -> str:
            ragged.append(row)
            return "skip"

        if not len(rows):
            return Chunk(
                self.path, pa.table([pa.array([], pa.string())] * width, self.dialect.names), rows
            )
        table = self._parse(data, dict.fromkeys(range(width), pa.string()), skip)
        rejects = [
            Reject(
                self.path,
                int(rows[row.number - 1]),
                f"expected {width} cells, found {row.actual_columns}",
                row.text,
            )
            for row in ragged
            if row.text.strip(f' \t\x1a"{self.dialect.delimiter}')
        ]
        rows = np.delete(rows, [row.number - 1 for row in ragged])
        filled = np.zeros(len(rows), bool)
        for column in table.columns:
            filled |= pc.not_equal(pc.utf8_trim(column, " \t\x1a"), "").fill_null(False).to_numpy()
            if filled.all():
                break
        return Chunk(self.path, table.filter(filled), rows[filled], rejects)

    def _parse(self, data: bytes, types: dict[int, Any], on_ragged_row: Any) -> pa.Table:
        dialect = self.dialect
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                # Small blocks stay in cache, but fail on a longer row, which the closer look takes.
                block_size=len(data) + 1 if on_ragged_row else _BLOCK_BYTES,
                column_names=list(map(str, range(len(dialect.names)))),
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=False if dialect.words else '"',
                newlines_in_values=b'"' in data and not dialect.words,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged_row,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types={str(j): kind for j, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=[""],
                strings_can_be_null=True,
                decimal_point="," if dialect.decimal == "," else ".",
            ),
        )
        return table.rename_columns([dialect.names[j] for j in types])
