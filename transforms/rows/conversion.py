"""A chunk's columns as arrays, with what is wrong with each row."""

import json
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, time
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pointsketch.sketches.toolkit import (
    MAX_COORDINATE,
    TEXT_BYTES,
    Floats,
    Ints,
    Reals,
    Voice,
    Words,
    as_argument,
    fingerprints,
    spoken,
    with_blanks_filled,
)
from pointsketch.transforms.rows import items, numbers, places, predictors, times
from pointsketch.transforms.rows.chunk import Chunk, Spelling
from pointsketch.transforms.rows.lists import as_lists, is_list
from pointsketch.transforms.rows.names import find
from pointsketch.transforms.rows.nested import holds_uuids
from pointsketch.transforms.rows.schema import Schema


class ColumnConverter:
    """Converts a chunk's columns, and keeps the first thing found wrong with each row."""

    def __init__(self, chunk: Chunk, decimal: str | None, voice: Voice = as_argument) -> None:
        self._voice = voice
        self.count = len(chunk.rows)
        self.decimal = decimal
        self.is_tabular = bool(chunk.header)
        self._table = chunk.table
        self._names = chunk.table.column_names
        self._places = {name: j for j, name in enumerate(self._names)}
        self.reasons: dict[int, str] = {}
        self.other_values: dict[str, str] = {}
        """For a column of categories, one of its values that is none of them."""

    def column(self, name: str) -> Any:
        place = self._place_of(name)
        return pa.nulls(self.count) if place is None else self._table.column(place)

    def _place_of(self, name: str) -> int | None:
        return self._places.get(name if name in self._places else find(name, self._names))

    def has(self, name: str) -> bool:
        return find(name, self._names) is not None

    def texts(self, name: str) -> pa.Array:
        """A column that must be filled, as it is written."""
        text = numbers.as_text(self.column(name))
        missing = np.flatnonzero(text.is_null().to_numpy(zero_copy_only=False))
        self.blame(name, dict.fromkeys(missing.tolist(), "the value is missing"))
        return text.fill_null("")

    def blame(self, name: str, reasons: Mapping[int, str | Words]) -> None:
        for row, reason in reasons.items():
            self.reasons.setdefault(row, f"column {name!r}: {spoken(reason, self._voice)}")

    def numbers(self, name: str) -> Floats:
        if holder := self._holder_of(name):
            return self._axis(holder, name)
        column = self.column(name)
        values = numbers.parse_amounts(column, self.decimal)
        self.blame(
            name,
            {row: numbers.explain(column[row].as_py(), self.decimal) for row in _unusable(values)},
        )
        return values

    def integers(self, name: str, least: int, most: int) -> Ints:
        return self.whole(name, self.numbers(name), least, most)

    def whole(self, name: str, values: Floats, least: int, most: int) -> Ints:
        """A column's values as integers in a range."""
        good = (values >= least) & (values <= most) & (values == np.floor(values))
        wanted = f"a whole number from {least:,} to {most:,}"
        self.blame(
            name,
            {row: f"{values[row]:g} is not {wanted}" for row in np.flatnonzero(~good).tolist()},
        )
        return np.where(good, values, 0).astype(np.int64)

    def times(self, name: str, spelling: Spelling) -> Ints:
        moments, reasons = times.parse(self.column(name), replace(spelling, decimal=self.decimal))
        self.blame(name, reasons)
        return moments

    def quantities(self, name: str, schema: Schema, spelling: Spelling) -> Floats:
        """A column of numbers, which for a regression may also be flags or times."""
        if not (kind := self._predictor_kind(name, schema)):
            return self.numbers(name)
        values, reasons = predictors.parse(self.column(name), kind, spelling)
        self.blame(name, reasons)
        return values

    def points(self, schema: Schema, spelling: Spelling) -> Reals:
        """The coordinates, as float32 if that loses nothing. A single list column is not copied."""
        blocks = [self._block(name, schema, spelling) for name in schema.columns]
        if schema.missing:
            ends = np.cumsum([block.shape[1] for block in blocks])
            values = np.split(np.resize(schema.missing, ends[-1]), ends[:-1])
            pairs = zip(schema.columns, blocks, values, strict=True)
            blocks = [
                block if n in schema.lengths else with_blanks_filled(block, own.tolist())
                for n, block, own in pairs
            ]
        if len(blocks) == 1:
            return blocks[0]
        shape = self.count, sum(block.shape[1] for block in blocks)
        points: Reals = np.empty(shape, np.result_type(*{block.dtype for block in blocks}), "F")
        at = 0
        for block in blocks:
            points[:, at : at + block.shape[1]] = block
            at += block.shape[1]
        return points

    def items(self, schema: Schema) -> Ints:
        columns: list[Ints] = []
        for name in schema.columns:
            if length := schema.lengths.get(name):
                columns += map(fingerprints, np.nan_to_num(self._arrays(name, length)).T)
            else:
                columns.append(self.fingerprints(name, schema.verbatim))
        return np.array(columns).T

    def labels(self, name: str) -> tuple[Ints, tuple[str, ...]]:
        column = numbers.plain_array(self.column(name))
        # Integers that differ are spelled differently, so only the distinct ones need spelling.
        is_integer = pa.types.is_integer(column.type)
        coded = (column if is_integer else numbers.as_text(column)).dictionary_encode()
        codes = coded.indices.fill_null(-1).to_numpy().astype(np.int64)
        self.blame(name, dict.fromkeys(np.flatnonzero(codes < 0).tolist(), "the value is missing"))
        return codes, tuple(map(str, coded.dictionary.to_pylist())) or ("",)

    def shown(self, name: str) -> NDArray[np.str_]:
        """As much of each value as a sketch can keep. A missing one is empty."""
        text = numbers.as_text(self._legible(name)).fill_null("")
        return np.array(pc.utf8_slice_codeunits(text, 0, TEXT_BYTES).to_pylist(), str)

    def measures(self, name: str) -> Floats:
        """A column of numbers or flags, with NaN for a missing one."""
        column = numbers.plain_array(self.column(name))
        values = numbers.parse_amounts(column, self.decimal)
        rows = _unusable(values)
        cells = zip(rows, column.take(pa.array(rows, pa.int64())).to_pylist(), strict=True)
        bad = {row: cell for row, cell in cells if not numbers.is_missing(str(cell).strip())}
        self.blame(name, {row: numbers.explain(cell, self.decimal) for row, cell in bad.items()})
        return values

    def kept(self, names: Sequence[str]) -> NDArray[np.object_]:
        """Each row's values in these columns, as the bytes of a JSON object."""
        rows = zip(*(self._legible(name).to_pylist() for name in names), strict=True)
        records = (dict(zip(names, map(_plain, row), strict=True)) for row in rows)
        return np.array([json.dumps(record).encode() for record in records], object)

    def _legible(self, name: str) -> Any:
        """The column, with UUIDs spelt as people spell them."""
        place, column = self._place_of(name), self.column(name)
        if place is None or not holds_uuids(self._table.field(place)):
            return column
        spelt = [cell and str(uuid.UUID(bytes=cell)) for cell in column.to_pylist()]
        return pa.array(spelt, pa.string())

    def fingerprints(self, name: str, verbatim: bool) -> Ints:
        column = numbers.plain_array(self.column(name))
        if pa.types.is_integer(column.type) and not column.null_count:
            return fingerprints(column.to_numpy())
        if pa.types.is_floating(column.type) or self._holder_of(name):
            return fingerprints(np.nan_to_num(self.numbers(name)))
        return items.of_text(self.texts(name), self.decimal, verbatim)

    def _holder_of(self, name: str) -> str | None:
        return None if name in self._places else places.holder_of(name, self._names)

    def _axis(self, holder: str, name: str) -> Floats:
        column = self.column(holder)
        values = places.axis_of(column, name)
        for row in _unusable(values):
            self.blame(holder, {row: f"expected a point, not {column[row].as_py()!r:.80}"})
        return values

    def _predictor_kind(self, name: str, schema: Schema) -> str | None:
        if not schema.is_regression:
            return None
        return predictors.kind_of_type(self.column(name).type) or schema.kinds.get(name)

    def _block(self, name: str, schema: Schema, spelling: Spelling) -> Reals:
        """A column as a matrix: straight from Arrow, unless some of its cells are bad."""
        if name in schema.categories:
            return self._categories(name, schema)
        length = schema.lengths.get(name)
        values = _plain_floats(self.column(name), length)
        if values is not None and not _unusable(values):
            return values.reshape(self.count, length or 1)
        if length:
            return self._arrays(name, length)
        if schema.missing and not self._holder_of(name):
            return self.measures(name)[:, None]
        return self.quantities(name, schema, spelling)[:, None]

    def _categories(self, name: str, schema: Schema) -> Floats:
        """A column for each category, which is 1 where the row has it, and NaN for a blank."""
        values = schema.categories[name]
        if not self.has(name) and self.has(f"{name}={values[0]}"):
            return np.column_stack([self.numbers(f"{name}={value}") for value in values])
        text = numbers.as_text(self.column(name)) if schema.missing else self.texts(name)
        text = pc.utf8_slice_codeunits(text, 0, TEXT_BYTES)
        places = pc.index_in(text, pa.array(values, pa.string()))
        if len(others := text.filter(pc.and_(places.is_null(), pc.not_equal(text, "")))):
            self.other_values[name] = others[0].as_py()
        block: Floats = np.eye(len(values) + 1)[places.fill_null(-1).to_numpy()][:, :-1]
        block[text.is_null().to_numpy(zero_copy_only=False)] = np.nan
        return block

    def keys(self, name: str) -> tuple[Ints, tuple[str, ...]]:
        """Each row's key. That of several columns is their values, with bars between them."""
        if self.has(name) or "," not in name:
            return self.labels(name)
        parts = (self.texts(part.strip()) for part in name.split(","))
        escaped = (pc.replace_substring_regex(part, r"([|\\])", r"\\\1") for part in parts)
        coded = pc.binary_join_element_wise(*escaped, "|").dictionary_encode()
        return coded.indices.to_numpy().astype(np.int64), tuple(coded.dictionary.to_pylist()) or (
            "",
        )

    def _arrays(self, name: str, length: int) -> Floats:
        column, values = self.column(name), np.full((self.count, length), np.nan)
        lists = as_lists(column)
        fits = np.zeros(self.count, bool)
        if lists is not None:
            fits = pc.list_value_length(lists).fill_null(-1).to_numpy() == length
            values[fits] = numbers.parse(lists.filter(fits).flatten(), None).reshape(-1, length)
        for row in _unusable(np.abs(values).max(axis=1, initial=0)):
            reason = f"expected an array of {length} numbers, not {column[row].as_py()!r:.80}"
            self.blame(name, {row: reason})
        return values


def _plain_floats(column: Any, length: int | None) -> Reals | None:
    """All the values of a column of numbers, or of full lists of them. None if it is not such."""
    values = numbers.plain_array(column)
    if length:
        if not is_list(values.type) or values.null_count or not len(values):
            return None
        if (pc.list_value_length(values).to_numpy() != length).any():
            return None
        values = values.flatten()
    if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
        return None
    array = values.to_numpy(zero_copy_only=False)
    return np.asarray(array, np.result_type(array.dtype, np.float32))


def _unusable(values: Reals) -> list[int]:
    most = np.float64(MAX_COORDINATE)  # which would be infinite as a float32
    if not len(values) or -most <= values.min() <= values.max() <= most:
        return []
    return list(np.flatnonzero(~(np.abs(values) <= most)).tolist())


def _plain(value: Any) -> Any:
    """A cell as JSON can hold it."""
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {name: _plain(field) for name, field in value.items()}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.hex()
    return value if isinstance(value, str | int | None) else str(value)
