"""From changes by primary key to inserts and deletes of points, for files and streams alike."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pointsketch.sketches.toolkit import (
    Bools,
    Ints,
)
from pointsketch.transforms.rows import order, times, unchanged
from pointsketch.transforms.rows.batch import ID, ORDER, ROW_KEY, STAMP, TIME, Batch
from pointsketch.transforms.rows.order import HIGH, KIND, LANE, LOW, MADE, OFFSET, ROW, SENT
from pointsketch.transforms.rows.tally import Tally


@dataclass(frozen=True, eq=False)
class Settled:
    updates: Batch
    """The inserts and deletes that take the sketches from the stored rows to the latest."""

    latest: Batch
    """The last change of each key that has a new one. A weight that is not positive is a delete."""

    tally: Tally


def latest_rows(changes: Batch, tally: Tally | None = None) -> Batch:
    """The table that is left after all the changes. `tally` hears of rows that stay unknown."""
    sequence, keys, _ = _in_order(changes)
    if unchanged.gaps_in(changes):
        (changes, unknown), sequence = _completed(changes[sequence], keys), np.arange(len(keys))
        if tally is not None and (lost := int(unknown[_ends(keys)].sum())):
            tally["unknown_values"] += lost
    last = sequence[_ends(keys)]
    return changes[last[changes.weights[last] > 0]]


def settle(changes: Batch, stored: int, cumulative: bool) -> Settled:
    """Apply each key's changes in order. The first `stored` rows are what some keys held before.

    A change that is older than its key's stored one is dropped. A replaced point leaves a running
    total at the time of the change. Otherwise it leaves the window that it is in.
    """
    sequence, keys, words = _in_order(changes)
    is_stored = sequence < stored
    places = np.arange(len(sequence))
    fresh = places >= _each_key(np.maximum, np.where(is_stored, places, -1), keys)
    keys, is_stored = keys[fresh], is_stored[fresh]
    history = replace(changes, arrays={**changes.arrays, ORDER: words})[sequence[fresh]]
    tally = Tally.of(outdated=int((~fresh).sum()))
    if (partial := unchanged.rows_with_gaps(history)).any():
        history, unknown = _completed(history, keys)
        tally["unknown_values"] = int(unknown.sum())
        # Such a change is not stored, so that one which it has overtaken can still bring the value.
        kept = ~(unknown | (partial & _repeats_its_row(history, keys, cumulative)))
        history, keys, is_stored = history[kept], keys[kept], is_stored[kept]
        if not kept.any():
            return Settled(history, history, tally)

    is_point = history.weights > 0
    replaces = np.append(False, (is_point & ~_ends(keys))[:-1])
    if cumulative and TIME in history.arrays:
        moments = np.where(is_point | replaces | is_stored, history.arrays[TIME], times.UNKNOWN)
        tally["timeless"] = int((replaces & (moments == times.UNKNOWN)).sum())
        history = replace(history, arrays={**history.arrays, TIME: _never_back(moments, keys)})
    causes = np.flatnonzero(replaces)
    taken: list[Any] = [ORDER, STAMP, TIME] if cumulative else [ORDER, STAMP]
    old = history[causes - 1]
    when = {role: history.arrays[role][causes] for role in taken if role in history.arrays}
    deletes = replace(
        old, rows=history.rows[causes], weights=-old.weights, arrays={**old.arrays, **when}
    )
    updates = Batch.concatenate([deletes, history[is_point & ~is_stored]])
    return Settled(updates, history[_ends(keys) & ~is_stored], tally)


def sequence_of(changes: Batch) -> tuple[Ints, Ints]:
    """The changes' indices by key and order, and each one's key as a number."""
    return _in_order(changes)[:2]


def as_points(updates: Batch) -> Batch:
    """The updates without what only this module needs."""
    arrays = {role: a for role, a in updates.arrays.items() if role not in (ROW_KEY, ORDER)}
    return replace(updates, arrays=arrays)


def _completed(history: Batch, keys: Ints) -> tuple[Batch, Bools]:
    """The changes with what they left out, and which lack it still. Those become deletes."""
    history = unchanged.filled_in(history, firsts=np.roll(_ends(keys), 1))
    unknown = unchanged.rows_with_gaps(history)
    return replace(history, weights=np.where(unknown, -1, history.weights)), unknown


def _repeats_its_row(history: Batch, keys: Ints, cumulative: bool) -> Bools:
    """Whether each change leaves the sketches as the one before it did."""
    ignored = (ORDER, STAMP, ID, TIME) if cumulative else (ORDER, STAMP, ID)
    arrays = [array for role, array in history.arrays.items() if role not in ignored]
    same = np.ones(len(keys) - 1, bool)
    for array in keys, history.weights, *arrays:
        same &= (array[1:] == array[:-1]).all(axis=tuple(range(1, array.ndim)))
    return np.append(False, same)


def _in_order(changes: Batch) -> tuple[Ints, Ints, Ints]:
    """The changes' indices by key and order, each one's key as a rising number, and their words.

    In the words, a change with no place of its own has taken that of the one that it follows.
    """
    by_key = _sorted_by(*changes.arrays[ROW_KEY].T)
    keys = _numbered(*changes.arrays[ROW_KEY][by_key].T)
    words = changes.arrays[ORDER][by_key]
    # Within one partition the offsets tell the order, whatever the publishers' clocks say.
    lanes = words[:, LANE]
    one_lane = _each_key(np.minimum, lanes, keys) == _each_key(np.maximum, lanes, keys)
    sent = np.where(one_lane & (lanes != 0), 0, words[:, SENT])
    by_arrival = _sorted_by(keys, sent, words[:, OFFSET], words[:, ROW])
    indices, words = by_key[by_arrival], words[by_arrival]

    kinds = words[:, KIND] & ~order.FOLLOWS
    place = keys, np.minimum(kinds, order.POSITIONED), words[:, HIGH], words[:, LOW]
    by_place = _sorted_by(*place)
    ranks = np.empty(len(keys), np.int64)
    ranks[by_place] = 2 * _numbered(*(word[by_place] for word in place))
    if (snapshots := words[:, KIND] == order.SNAPSHOT).any():
        ranks = _before_open_transactions(ranks, snapshots, words[:, MADE], keys)
    follows = (kinds == order.UNPLACED) | (kinds != words[:, KIND])
    if follows.any():
        highest = np.maximum.accumulate(ranks)
        leaders = np.maximum.accumulate(np.where(ranks == highest, np.arange(len(keys)), 0))
        words[follows, : LOW + 1] = words[leaders[follows], : LOW + 1]
        words[follows, KIND] |= order.FOLLOWS
        # A row that a snapshot read again also comes after any repeat of the change it follows.
        reread = (words[:, MADE] > 0) & (words[:, KIND] >= order.FOLLOWS | order.POSITIONED)
        ranks = np.where(follows, highest + reread, ranks)
        ranks = np.where(follows, np.maximum.accumulate(ranks), ranks)
    placed = np.empty_like(words)
    placed[indices] = words
    return indices[np.argsort(ranks, kind="stable")], keys, placed


def _before_open_transactions(ranks: Ints, snapshots: Bools, made: Ints, keys: Ints) -> Ints:
    """A transaction that was open during a snapshot has a lower position, and yet comes later."""
    taken = _each_key(np.maximum, np.where(snapshots, made, 0), keys)
    later = ~snapshots & (made > taken) & (taken > 0)
    first_later = _each_key(np.minimum, np.where(later, ranks, ranks.max() + 2), keys)
    return np.where(snapshots, np.minimum(ranks, first_later - 1), ranks)


def _never_back(moments: Ints, keys: Ints) -> Ints:
    """Each key's running maximum."""
    distinct, ranks = np.unique(moments, return_inverse=True)
    floors = keys * len(distinct)
    return np.asarray(distinct[np.maximum.accumulate(floors + ranks) - floors])


def _sorted_by(*words: Ints) -> Ints:
    """A stable order, with the first word leading. Most words are constant, and are skipped."""
    varying = [word for word in reversed(words) if word.min() != word.max()]
    return np.lexsort(varying) if varying else np.arange(len(words[0]))


def _numbered(*words: Ints) -> Ints:
    """For sorted rows: 0 for the first, and one more at each that differs from the one before."""
    differs = np.any([word[1:] != word[:-1] for word in words], axis=0)
    return np.append(0, np.cumsum(differs))


def _ends(keys: Ints) -> Bools:
    return np.append(keys[1:] != keys[:-1], True)


def _each_key(reduce: np.ufunc, values: Ints, keys: Ints) -> Ints:
    """For each row, the reduction of its key's values."""
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return np.asarray(reduce.reduceat(values, starts)[keys])
