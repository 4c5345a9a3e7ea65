"""Deletes that spoil an answer in a way that its sketch cannot show."""

from collections.abc import Iterator

import numpy as np

from pointsketch.transforms.rows.batch import POINTS, TIME, Batch
from pointsketch.transforms.rows.schema import Schema


def warnings(batch: Batch, schema: Schema) -> Iterator[str]:
    """What the deletes of a batch may do to the job's windows."""
    if schema.windowing is None or not (batch.weights < 0).any():
        return
    if schema.windowing.gap:
        yield (
            "warning: a deleted row still counts as activity, so it may join two sessions or "
            "lengthen one; over files, --primary-key finds the sessions of the live rows alone"
        )
    if not schema.is_regression or schema.windowing.cumulative or schema.primary_key:
        return
    if TIME not in batch.arrays or not all(_cancel(r) for _, r in schema.windowing.cut(batch)):
        yield (
            "warning: some deletes have no insert near them in their window, and a window that "
            "deletes rows which it never had gets a wrong fit; if a delete can fall in a later "
            "window than its insert, give --cumulative or --primary-key"
        )


def _cancel(rows: Batch) -> bool:
    """Whether no row is deleted more often than it is inserted."""
    if not (rows.weights < 0).any():
        return True
    own = [values for role, values in rows.arrays.items() if role[0] == "number"]
    _, kinds = np.unique(np.column_stack([rows.arrays[POINTS], *own]), axis=0, return_inverse=True)
    return bool(np.bincount(kinds.ravel(), rows.real_weights).min() > -1e-9)
