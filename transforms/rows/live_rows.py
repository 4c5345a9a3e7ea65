"""The last change of each primary key, as bytes for a driver to store, and what replaces it.

Checkpoints and savepoints hold these bytes, so their layout is fixed; see docs/format.md.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.transforms.rows import order, upserts
from pointsketch.transforms.rows.batch import (
    ID,
    ITEMS,
    KEY,
    ORDER,
    POINTS,
    ROW_KEY,
    STAMP,
    TIME,
    Batch,
)
from pointsketch.transforms.rows.schema import Schema
from pointsketch.transforms.rows.tally import Tally

_HEAD = np.dtype([("order", "<i8", (order.WORDS,)), ("weight", "<i8"), ("time", "<i8")])


@dataclass(frozen=True)
class UpsertRules:
    schema: Schema
    cumulative: bool
    """Whether a replaced point leaves at the time of the change, or leaves its own window."""
    horizon: int
    """For how many microseconds a deleted key is remembered."""


@dataclass(frozen=True)
class Entry:
    key: bytes
    value: bytes
    expires: int | None
    """A deleted key is kept until then, so that an older change cannot bring it back."""


@dataclass(frozen=True, eq=False)
class Applied:
    updates: Batch
    entries: list[Entry]
    tally: Tally


def row_keys_of(changes: Batch) -> list[bytes]:
    return list(np.ascontiguousarray(changes.arrays[ROW_KEY], "<i8").view("V16").ravel().tolist())


def apply_changes(rules: UpsertRules, changes: Batch, stored: Mapping[bytes, bytes]) -> Applied:
    """The updates to the sketches, and what to store, given what is stored for these keys."""
    arrays = {role: array for role, array in changes.arrays.items() if role != ID}
    changes = Batch(changes.source, changes.rows, changes.weights, arrays, changes.key_names)
    if stored:
        before = _decoded(rules.schema, changes.source, list(stored), list(stored.values()))
        changes = Batch.concatenate([before, changes])
    settled = upserts.settle(changes, len(stored), rules.cumulative)
    latest = settled.latest
    expiries = (latest.arrays[STAMP] + rules.horizon).tolist()
    entries = [
        Entry(key, value, expires if is_delete(value) else None)
        for key, value, expires in zip(
            row_keys_of(latest), _encoded(rules.schema, latest), expiries, strict=True
        )
    ]
    return Applied(upserts.as_points(settled.updates), entries, settled.tally)


def is_delete(value: bytes) -> bool:
    return len(value) == _HEAD.itemsize


def _layout(schema: Schema) -> np.dtype[Any]:
    width = len(schema.coordinates)
    return np.dtype(
        [
            ("head", _HEAD),
            ("points", "<f8", (width if schema.as_points else 0,)),
            ("items", "<i8", (width if schema.as_items else 0,)),
            ("numbers", "<f8", (len(schema.number_roles),)),
        ]
    )


def _encoded(schema: Schema, rows: Batch) -> list[bytes]:
    layout = _layout(schema)
    records = np.zeros(len(rows), layout)
    head = records["head"]
    head["order"], head["time"] = rows.arrays[ORDER], rows.arrays[TIME]
    head["weight"] = rows.weights
    for field, role in ("points", POINTS), ("items", ITEMS):
        if role in rows.arrays:
            records[field] = rows.arrays[role]
    for j, own in enumerate(schema.number_roles):
        records["numbers"][:, j] = rows.arrays[own]
    texts = [rows.arrays[own].tolist() for own in schema.text_roles]
    if schema.key:
        texts.append([rows.key_names[code] for code in rows.arrays[KEY].tolist()])
    values = records.view(f"V{layout.itemsize}").tolist()
    for i, row in enumerate(zip(*texts, strict=True)):
        values[i] += json.dumps(row).encode()
    is_point = (rows.weights > 0).tolist()
    return [v if point else v[: _HEAD.itemsize] for v, point in zip(values, is_point, strict=True)]


def _decoded(schema: Schema, source: str, keys: Sequence[bytes], values: Sequence[bytes]) -> Batch:
    layout = _layout(schema)
    size = layout.itemsize
    records = np.frombuffer(b"".join(value[:size].ljust(size, b"\0") for value in values), layout)
    zeros = np.zeros(len(keys), np.int64)
    arrays: dict[Any, Any] = {
        ROW_KEY: np.frombuffer(b"".join(keys), "<i8").reshape(-1, 2),
        ORDER: records["head"]["order"],
        TIME: records["head"]["time"],
        STAMP: zeros,
    }
    if schema.as_points:
        arrays[POINTS] = records["points"]
    if schema.as_items:
        arrays[ITEMS] = records["items"]
    for j, own in enumerate(schema.number_roles):
        arrays[own] = records["numbers"][:, j]
    key_names: tuple[str, ...] = ()
    if schema.text_roles or schema.key:
        blank = [""] * (len(schema.text_roles) + 1)
        texts = [blank if is_delete(value) else json.loads(value[size:]) for value in values]
        for j, own in enumerate(schema.text_roles):
            arrays[own] = np.array([row[j] for row in texts], str)
        if schema.key:
            key_names = tuple(row[-1] for row in texts)
            arrays[KEY] = np.arange(len(keys))
    return Batch(source, zeros, records["head"]["weight"], arrays, key_names)
