"""One result, applied to a user's rows and tables."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.sketches import InputError, Notice, Regression, Result, Updates
from pointsketch.sketches.toolkit import (
    Setting,
    in_steps,
)
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.elements.reader import RowReader, Shape, first_fault
from pointsketch.transforms.labels.base import LabelTotals
from pointsketch.transforms.labels.choosing import labeller_of
from pointsketch.transforms.results.origins import distances_of
from pointsketch.transforms.rows import POINTS, Batch, Intake

Added = Mapping[str, list[Any]]
"""The values that a block of rows gains, by name. A block is a table, or a list of single rows."""

_LOG = logging.getLogger("pointsketch")

_ROUGH_LIMITS = Notice(
    "rough-limits",
    "rows that are labelled as they come keep a least size, a capacity or a slack only roughly",
    "to keep it exactly, give `Assign` the same ",
    Setting("min_size"),
    ", ",
    Setting("capacity"),
    " or ",
    Setting("slack"),
)


class Labelling:
    """`constraint` holds `outliers`, `min_size`, `capacity` or `slack`, if the user stated any."""

    def __init__(
        self, result: Result | None, fields: Fields, constraint: Mapping[str, Any]
    ) -> None:
        self._result: Any = result
        self._labeller = None
        self._counts_deletes = bool(constraint)
        if isinstance(result, Regression):
            fields = replace(fields, weight_column=None)
        self.reader = RowReader(
            fields if constraint else replace(fields, op_column=None), _shape_of(result)
        )
        if result is None or result.status != "ok":
            return
        intake = Intake(group=fields.group_column)
        self._labeller = labeller_of(result, distances_of(result), intake, constraint)
        if self._labeller is None:
            raise InputError(f"a {type(result).__name__} has no centers or cut to label rows by")
        if getattr(result, "rule", None) and not constraint:
            _LOG.warning("%s", _ROUGH_LIMITS)

    def of(self, block: Any) -> Added:
        """For a block by itself."""
        if self._labeller is None or not len(block):
            return _unlabelled(len(block))
        return self._labeller.label(self._batch(block, "")).as_lists(self._result)

    def together(self, blocks: Sequence[Any]) -> list[Added]:
        """For each of the blocks that hold all the result's rows."""
        added = [_unlabelled(len(block)) for block in blocks]
        if self._labeller is None:
            return added
        batches = {i: self._batch(block, str(i)) for i, block in enumerate(blocks) if len(block)}
        if not batches:
            return added
        labeller = self._labeller.settled(list(map(self._labeller.survey, batches.values())))
        parts = []
        for i, batch in batches.items():
            labels = labeller.label(batch)
            added[i] = labels.as_lists(self._result)
            parts.append(labels.evidence)
        for warning in labeller.audit(LabelTotals.net(parts)).get("warnings", ()):
            _LOG.warning("%s", warning)
        return added

    def _batch(self, block: Any, source: str) -> Batch:
        updates = self._updates(block)
        count = len(updates.points)
        arrays: dict[Any, Any] = {POINTS: updates.points}
        if updates.groups is not None:
            arrays["label", self.reader.fields.group_column] = updates.groups
        steps = in_steps(updates.weights, self.reader.shape.weight_step)
        weights = np.broadcast_to(steps, count).astype(np.int64)
        signed = weights if self._counts_deletes else np.abs(weights)
        return Batch(source, np.arange(count), signed, arrays)

    def _updates(self, block: Any) -> Updates:
        if kinds.is_table(block):
            reading = self.reader.read_table(block)
        elif kinds.is_row(block[0]):
            reading = self.reader.read_rows(block)
        else:
            return Updates(kinds.as_points(block, self.reader.shape.width))
        if reading.reasons:
            raise first_fault(reading.reasons, block, advice=None)
        return reading.updates


def _shape_of(result: Result | None) -> Shape:
    if result is None or (origin := result._origin) is None:
        return Shape()
    if isinstance(result, Regression):
        return Shape(None, result._predictors or (), is_regression=True)
    width = len(origin.scale) if origin.scale else None
    return Shape(
        width,
        origin.columns or (),
        metric=distances_of(result).metric,
        missing=origin.missing,
        weight_step=origin.weight_step,
    )


def _unlabelled(count: int) -> Added:
    return {name: [None] * count for name in ("label", "distance", "score")}
