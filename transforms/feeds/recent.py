"""What `Upsert` stores of a user's row on a stream: its last change, and those shortly before it.

Workers deliver a key's changes out of order, and a running total needs each at its own time, so one
that comes late is put in its place. Savepoints hold these bytes, so their layout is fixed; see
docs/format.md.
"""

import struct
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np

from pointsketch.transforms.feeds.left_out import LENDERS, filled_in
from pointsketch.transforms.feeds.user_rows import RECORD, objects
from pointsketch.transforms.rows import (
    ORDER,
    ROW_KEY,
    STAMP,
    TIME,
    Applied,
    Batch,
    Entry,
    UpsertRules,
    order,
    row_keys_of,
    settle,
)
from pointsketch.transforms.rows.times import SECOND

_RECENT = 3600 * SECOND
_MOST_RECENT = 32
"""A change is kept while it is within that time of its key's latest, and among so many."""

_HEAD = struct.Struct(f"<{order.WORDS + 2}q")
"""A change's order, weight and time, as in `live_rows`."""
_CODER = beam.coders.FastPrimitivesCoder()
_SERIAL = "serial"


def apply_in_order(rules: UpsertRules, changes: Batch, stored: Mapping[bytes, bytes]) -> Applied:
    """As `apply_changes`, for the changes of one key."""
    key = row_keys_of(changes)[0]
    settled, recent = _CODER.decode(stored[key][_HEAD.size :]) if stored else ([], [])
    known, new = settled + recent, _entries(changes)
    after = settle(_batch(key, known + new), len(settled), rules.cumulative)
    updates = after.updates
    if recent:
        before = settle(_batch(key, known), len(settled), rules.cumulative)
        updates = _net(
            Batch.concatenate([updates, replace(before.updates, weights=-before.updates.weights)])
        )
    if not len(after.latest):
        return Applied(updates, [], after.tally)
    (last,) = _entries(after.latest)
    kept = _trimmed(key, settled, recent + new) if rules.cumulative else ([last], [])
    expires = (
        None if after.latest.weights[0] > 0 else int(after.latest.arrays[TIME][0]) + rules.horizon
    )
    return Applied(updates, [Entry(key, last[0] + _CODER.encode(kept), expires)], after.tally)


def is_delete(value: bytes) -> bool:
    """Whether a key's last change is one, in either layout."""
    return bool(_HEAD.unpack_from(value)[-2] <= 0)


def _trimmed(key: bytes, settled: list[Any], recent: list[Any]) -> tuple[list[Any], list[Any]]:
    """The last of the old changes, and the recent ones."""
    recent = sorted(recent, key=_time_of)
    since = _time_of(recent[-1]) - _RECENT
    count = max(sum(_time_of(entry) < since for entry in recent), len(recent) - _MOST_RECENT)
    if not count:
        return settled, recent
    old = settle(_batch(key, settled + recent[:count]), len(settled), cumulative=True)
    return _entries(old.latest) or settled, recent[count:]


def _net(updates: Batch) -> Batch:
    """Without the inserts and deletes of one row at one time that cancel."""
    roles = _SERIAL, LENDERS, TIME
    names = list(zip(*(updates.arrays[role].tolist() for role in roles), strict=True))
    sums, places = Counter[tuple[int, ...]](), {name: at for at, name in enumerate(names)}
    for name, weight in zip(names, updates.weights.tolist(), strict=True):
        sums[name] += weight
    left = {places[name]: weight for name, weight in sums.items() if weight}
    return replace(
        updates[np.array(list(left), np.int64)], weights=np.array(list(left.values()), np.int64)
    )


def _time_of(entry: tuple[bytes, Any]) -> int:
    return int(_HEAD.unpack(entry[0])[-1])


def _entries(changes: Batch) -> list[tuple[bytes, Any]]:
    """Each change's head, and its element unless it is a delete."""
    arrays = changes.arrays
    rows = zip(arrays[ORDER], changes.weights, arrays[TIME], arrays[RECORD], strict=True)
    return [
        (_HEAD.pack(*words, weight, moment), element if weight > 0 else None)
        for words, weight, moment, element in rows
    ]


def _batch(key: bytes, entries: list[tuple[bytes, Any]]) -> Batch:
    heads = np.array([_HEAD.unpack(head) for head, _ in entries], np.int64)
    serials = np.arange(len(entries))
    arrays = {
        ROW_KEY: np.tile(np.frombuffer(key, "<i8"), (len(entries), 1)),
        ORDER: heads[:, : order.WORDS],
        TIME: heads[:, -1],
        STAMP: heads[:, -1],
        RECORD: objects([element for _, element in entries]),
        _SERIAL: serials,
    }
    return filled_in(Batch("", serials, heads[:, -2], arrays), RECORD)
