"""Applying a result to rows, for `assign`: each row's center or side, and the exact value."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches import Result
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    Bools,
    Floats,
    Ints,
    metric_named,
    nearest,
    scaled,
    scores_of,
)
from pointsketch.transforms.rows import POINTS, Batch


@dataclass(frozen=True, eq=False)
class Distances:
    """How a result measures distance."""

    scale: Floats
    metric: str = EUCLIDEAN
    weight_step: float | None = None
    """That in which the weights of the rows to be labelled are counted."""

    def screen(self, batch: Batch) -> Mapping[int, str]:
        """The reason, by row, for each that has no place in the metric."""
        return metric_named(self.metric).refused(batch.arrays[POINTS])

    def coordinates(self, points: Any) -> Floats:
        return scaled(points, self.scale, self.metric)

    def lengths(self, chords: Floats) -> Floats:
        """The metric's distances, for these straight lines between coordinates."""
        return np.asarray(metric_named(self.metric).lengths(chords))

    def nearest(self, batch: Batch, centers: Floats) -> Ints:
        origin = centers[:1]  # which keeps the digits of data that lies far from zero
        return nearest(self._offsets(batch.arrays[POINTS], origin), self._offsets(centers, origin))[
            0
        ]

    def distances(self, batch: Batch, centers: Floats, owners: Ints) -> Floats:
        """From each row to its center. A row gives the same bits in any batch, so it cancels."""
        offsets = np.ascontiguousarray(self._offsets(batch.arrays[POINTS], centers[owners]))
        return self.lengths(np.sqrt(np.square(offsets).sum(axis=1)))

    def _offsets(self, points: Floats, origins: Floats) -> Floats:
        if self.metric == EUCLIDEAN:
            return (points - origins) * self.scale
        return self.coordinates(points) - self.coordinates(origins)


@dataclass(frozen=True, eq=False)
class LabelTotals:
    """What some labelled rows add to the exact value: the labels' sizes, and weighted numbers."""

    sizes: Ints
    values: Floats
    weights: Ints

    @classmethod
    def net(cls, parts: Sequence[Self]) -> Self:
        """All the parts as one. A deleted row's values cancel those of its insert."""
        every_value = np.vstack([part.values for part in parts])
        values, places = np.unique(every_value, axis=0, return_inverse=True)
        every_weight = np.concatenate([part.weights for part in parts])
        weights = label_sizes(places.ravel(), every_weight, len(values))
        sizes = np.sum([part.sizes for part in parts], axis=0)
        return cls(sizes, values[weights > 0], weights[weights > 0])


@dataclass(frozen=True, eq=False)
class Labels:
    """What a result says of some rows. A field that does not apply to its problem is None."""

    labels: Ints | None
    distances: Floats | None
    evidence: LabelTotals
    outliers: Bools | None = None
    predictions: Floats | None = None

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns that are added to the rows, by name."""
        columns: dict[str, NDArray[Any] | None] = {
            "label": self.labels,
            "distance": self.distances,
            "outlier": self.outliers,
            "prediction": self.predictions,
        }
        return {name: values for name, values in columns.items() if values is not None}

    def as_lists(self, result: Result) -> dict[str, list[Any]]:
        """The columns as plain values, with each row's `score` and `cluster_id` if it has any."""
        lists = {name: values.tolist() for name, values in self.columns().items()}
        if cluster_ids := result.cluster_ids:
            lists["cluster_id"] = [cluster_ids[at] if at >= 0 else None for at in lists["label"]]
        if self.labels is not None and self.distances is not None:
            lists["score"] = [None] * len(self.labels)
            if (radii := getattr(result, "radii", None)) is not None:
                scores = scores_of(self.labels, self.distances, radii).astype(object)
                lists["score"] = np.where(self.labels >= 0, scores, None).tolist()  # type: ignore[call-overload]
        return lists


class Labeller(ABC):
    """Labels rows batch by batch. One that `surveys` does better once it has seen them all."""

    @property
    def surveys(self) -> bool:
        return False

    def survey(self, batch: Batch) -> Any:
        """What `settled` needs to know of a batch."""
        return None

    def settled(self, surveys: Sequence[Any]) -> Self:
        """The labeller for just these rows, given the survey of each of their batches."""
        return self

    @abstractmethod
    def label(self, batch: Batch) -> Labels:
        """Each row's center or side, and its distance from that center."""

    @abstractmethod
    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        """The result's fields that all the rows' evidence gives exactly, such as `estimate`."""


@dataclass(frozen=True, eq=False)
class NearestCenter(Labeller):
    """Each row goes to its nearest center, and costs its distance to the given power."""

    centers: Floats
    space: Distances
    power: float

    def label(self, batch: Batch) -> Labels:
        owners = self.space.nearest(batch, self.centers)
        distances = self.space.distances(batch, self.centers, owners)
        cost = np.array([[batch.weights @ distances**self.power]])
        sizes = label_sizes(owners, batch.weights, len(self.centers))
        return Labels(owners, distances, LabelTotals(sizes, cost, np.ones(1, np.int64)))

    def audit(self, evidence: LabelTotals) -> dict[str, Any]:
        return {"estimate": float(evidence.weights @ evidence.values[:, 0])}


def label_sizes(labels: Ints, weights: Ints, count: int) -> Ints:
    sizes = np.zeros(count, np.int64)
    np.add.at(sizes, labels, weights)
    return sizes
