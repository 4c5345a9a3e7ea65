"""From a chunk of raw rows to a batch of good ones and a list of rejects."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.sketches.toolkit import (
    MAX_POSITION,
    MAX_WEIGHT,
    Bools,
    Ints,
    Setting,
    in_steps,
)
from pointsketch.transforms.rows import digests, envelope, misreadings, ops, placing, unchanged
from pointsketch.transforms.rows.batch import (
    FRACTION,
    ID,
    ITEMS,
    KEPT,
    KEY,
    ORDER,
    POINTS,
    POSITION,
    ROW_KEY,
    TIME,
    Batch,
)
from pointsketch.transforms.rows.chunk import Chunk, Reject, Spelling
from pointsketch.transforms.rows.conversion import ColumnConverter
from pointsketch.transforms.rows.schema import Schema
from pointsketch.transforms.rows.tally import Tally

Screen = Callable[[Batch], Mapping[int, str]]

_WEIGHTS = -MAX_WEIGHT, MAX_WEIGHT


@dataclass(eq=False)
class Decoded:
    batch: Batch
    rejects: list[Reject]
    tally: Tally


def decode(
    chunk: Chunk,
    schema: Schema,
    spelling: Spelling,
    screen: Screen | None,
    file: tuple[int, int] = (0, 1),
) -> Decoded:
    """Convert each column that has a role, and set aside rows that fail or that `screen` names.

    `file` is the source's index and the number of sources, whose row numbers are interleaved so
    that no two rows of a job share a position.

    With a primary key, a delete needs no other column. A bad row whose key can be read is rejected
    and also stays as a delete, since it replaces its key's point with none.
    """
    decimal = spelling.decimal or chunk.decimal
    spelling = replace(spelling, day_first=schema.day_first)
    cells = (
        unchanged.PartialConverter(chunk, decimal, schema)
        if schema.primary_key
        else ColumnConverter(chunk, decimal, schema.voice)
    )
    op = schema.op or ops.marked_among(chunk.table.column_names)
    signs, tally = _signs(cells, op, schema)
    arrays = _identities(cells, schema, spelling, has_ops=bool(op and cells.has(op)))
    unusable = dict(cells.reasons)  # these rows say nothing for certain
    weights = signs * int(in_steps(1, schema.weight_step))
    if schema.weight:
        whole, fractions = _weights(cells, schema.weight, schema, tally)
        weights = signs * whole
        arrays |= fractions
    deletes = weights < 0
    if schema.primary_key:
        deletes |= signs < 0
    if schema.id:
        arrays[ID] = _ids(cells, schema.id, deletes)
    arrays |= _values(cells, schema, spelling)
    key_names: tuple[str, ...] = ()
    if schema.key:
        arrays[KEY], key_names = cells.keys(schema.key)
    if schema.time:
        arrays[TIME] = cells.times(schema.time, spelling)
    if schema.position and not schema.primary_key:
        arrays[POSITION] = cells.integers(schema.position, 0, MAX_POSITION)
    elif not schema.primary_key:
        arrays[POSITION] = (chunk.rows - chunk.header_rows - 1) * file[1] + file[0]

    batch = Batch(chunk.source, chunk.rows, weights, arrays, key_names)
    if isinstance(cells, unchanged.PartialConverter):
        tally.note(cells.notices)
        reasons = {i: why for i, why in cells.reasons.items() if i in unusable or not deletes[i]}
        reasons |= _refused(batch, screen, [*reasons, *np.flatnonzero(deletes).tolist()])
        deletes[list(reasons)] = True
        good = _without(placing.placed(batch, chunk, deletes, file[0]), list(unusable))
    else:
        reasons = cells.reasons | _refused(batch, screen, list(cells.reasons))
        good = _without(batch, list(reasons))
    deletes[list(reasons)] = False  # for the tally
    rejects = sorted(chunk.rejects + _rejects(chunk, reasons), key=lambda reject: reject.row or 0)
    tally += chunk.tally
    tally.note(starmap(misreadings.other_category, cells.other_values.items()))
    tally.note(misreadings.about_deletes(good, schema))
    tally += misreadings.about_places(good, schema.time, spelling)
    tally += Tally.of(
        read=len(batch) + len(chunk.rejects),
        deleted=int(deletes.sum()),
        rejected=len(rejects),
        guessed_encoding=chunk.guessed_encoding,
    )
    return Decoded(good, rejects, tally)


def _without(batch: Batch, rows: list[int]) -> Batch:
    return batch[np.delete(np.arange(len(batch)), rows)] if rows else batch


def _refused(batch: Batch, screen: Screen | None, skipped: list[int]) -> dict[int, str]:
    others = _without(batch, skipped)
    if not (screen and len(others) and (refused := screen(others))):
        return {}
    places = np.delete(np.arange(len(batch)), skipped)
    return {int(places[i]): reason for i, reason in refused.items()}


def _rejects(chunk: Chunk, reasons: Mapping[int, str]) -> list[Reject]:
    if not reasons:
        return []
    ours = [name for name in (envelope.ID, envelope.ORDER) if name in chunk.table.column_names]
    records = chunk.table.drop_columns(ours).take(list(reasons)).to_pylist()
    return [
        Reject(chunk.source, int(chunk.rows[i]), reason, record)
        for (i, reason), record in zip(reasons.items(), records, strict=True)
    ]


def _signs(cells: ColumnConverter, op: str | None, schema: Schema) -> tuple[Ints, Tally]:
    """Whether each row is an insert or a delete, and how often some of the ops came."""
    if not op:
        return np.ones(cells.count, np.int64), Tally()
    signs, reasons, tally = ops.parse(cells.column(op), op, bool(schema.primary_key))
    cells.blame(op, reasons)
    tally["with_ops" if cells.has(op) else "without_ops"] = cells.count
    return signs, tally


def _weights(
    cells: ColumnConverter, name: str, schema: Schema, tally: Tally
) -> tuple[Ints, dict[Any, Any]]:
    """Each row's whole weight, and the array of fractions if any row needs it."""
    values = in_steps(cells.numbers(name), schema.weight_step)
    partial = (np.abs(values) < MAX_WEIGHT) & (values != np.floor(values))
    if schema.takes_fractions and partial.any():
        fractions = {FRACTION: np.where(partial, np.abs(values), 1.0)}
        return cells.whole(name, np.where(partial, np.sign(values), values), *_WEIGHTS), fractions
    remedy = "multiply the column by 100 or so, and round it"
    if not (schema.as_items or schema.is_regression):
        remedy = f"give {schema.voice(Setting('weight_step'))} to round weights to a finer step"
    rows = np.flatnonzero(partial).tolist()
    cells.blame(name, {row: f"{values[row]:g} is not a whole number; {remedy}" for row in rows})
    tally["fractional"] += len(rows)
    return cells.whole(name, values, *_WEIGHTS), {}


def _identities(
    cells: ColumnConverter, schema: Schema, spelling: Spelling, has_ops: bool
) -> dict[Any, Any]:
    """With a primary key: which row each change is to, and its place among that row's changes."""
    if not schema.primary_key:
        return {}
    return {
        ROW_KEY: digests.of_texts([cells.texts(name) for name in schema.primary_key]),
        ORDER: placing.in_source(cells, schema, spelling, has_ops),
    }


def _ids(cells: ColumnConverter, name: str, deletes: Bools) -> Ints:
    texts, doubtful = cells.texts(name), np.zeros(cells.count, bool)
    if cells.reasons:  # with a primary key these may stay as deletes, and must repeat no other
        own = [text or os.urandom(16).hex() for text in texts.to_pylist()]
        texts = pa.array(own, pa.string())
    if name == envelope.ID:
        doubtful = pc.starts_with(texts, envelope.DOUBTFUL).to_numpy(zero_copy_only=False)
    return digests.ids_of_updates(texts, deletes, doubtful)


def _values(cells: ColumnConverter, schema: Schema, spelling: Spelling) -> dict[Any, Any]:
    """The arrays that go into sketches."""
    arrays: dict[Any, Any] = {}
    if schema.as_points:
        arrays[POINTS] = cells.points(schema, spelling)
    if schema.as_items:
        arrays[ITEMS] = cells.items(schema)
    for name in schema.own_numbers:
        arrays["number", name] = cells.quantities(name, schema, spelling)
    for name in schema.own_labels:
        codes, labels = cells.labels(name)
        arrays["label", name] = np.array(labels, str)[codes]
    arrays |= {("shown", name): cells.shown(name) for name in schema.shown}
    arrays |= {("measure", name): cells.measures(name) for name in schema.measures}
    if schema.kept:
        kept = cells.kept(schema.kept)
        arrays[KEPT] = kept.astype(bytes) if schema.primary_key else kept  # those go to disk
    return arrays
