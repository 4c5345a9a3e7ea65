"""What the results that have centers can say of new points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.frames import by_column
from pointsketch.sketches.core.grid import scaled
from pointsketch.sketches.core.metrics import EUCLIDEAN, metric_named
from pointsketch.sketches.core.results import Origin, Result
from pointsketch.sketches.core.updates import as_matrix, with_blanks_filled
from pointsketch.sketches.tables.sample import Sample

_USUAL = 0.95
"""The share of a cluster that lies within its radius."""

_LEAST_POINTS = 5
"""Fewer points say too little of their cluster's radius, so it gets that of all the points."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Centered(Result):
    """A result that has centers.

    Attributes:
        centers: One in each row.
        sizes: The estimated number of points of each.
        radii: For each, the distance within which about 95% of the points nearest to it lie. There
            are none if the sketch keeps no sample of its points.
    """

    centers: Floats | None = None
    sizes: Floats | None = None
    radii: Floats | None = None

    def predict(self, points: Any, groups: Any = None) -> Ints:
        """Each point's center: the nearest, or the one that the result's `rule` gives.

        Points are read as the sketch read them: by its columns' names, with its scale, metric,
        categories and values for blanks. A point beyond the `reach` of all facilities gets -1.

        Args:
            points: An array, frame or table with a point in each row.
            groups: Each point's label, if the rule is for fairness.

        Returns:
            Each point's index into `centers`.

        Raises:
            InputError: The result has no centers, a column is missing, or a point is no number.

        Example:
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=2)
            >>> sketch.insert([[0], [2], [90]])
            >>> sketch.kmeans(k=2).predict([[5], [70]]).tolist()
            [0, 1]
        """
        return self._placed(points, groups)[0]

    def scores(self, points: Any, groups: Any = None) -> Floats:
        """How unusual each point is: its distance from its center, over that center's radius.

        About one in twenty of the points that were sketched scores above 1. A point that opens its
        own facility gets NaN.

        Args:
            points: As for `predict`.
            groups: As for `predict`.

        Returns:
            A number for each point, from 0 up.

        Raises:
            InputError: As for `predict`, or the result has no `radii`.

        Example:
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=1)
            >>> sketch.insert(np.linspace(-1, 1, 1001)[:, None])
            >>> sketch.kmeans(k=1).scores([[0.1], [2]]).round(1).tolist()
            [0.1, 2.1]
        """
        owners, distances = self._placed(points, groups)
        if self.radii is None:
            raise InputError("this result has no radii, since its sketch keeps no sample")
        return scores_of(owners, distances, self.radii)

    def _placed(self, points: Any, groups: Any) -> tuple[Ints, Floats]:
        """Each point's center, and the distance to it."""
        if self.centers is None:
            raise InputError(f"this result has no centers; its status is {self.status!r}")
        origin = origin_of(self)
        rows, metric = rows_for(origin, points), origin.metric or EUCLIDEAN
        located, centers = (scaled(x, origin.scale or 1.0, metric) for x in (rows, self.centers))
        located, centers = located - centers[0], centers - centers[0]  # which keeps the digits
        rule = getattr(self, "rule", None)
        owners = nearest(located, centers)[0] if rule is None else rule.assign(rows, groups=groups)
        chords = np.linalg.norm(located - centers[owners], axis=1)
        return owners, np.asarray(metric_named(metric).lengths(chords))

    def _table(self) -> dict[str, Any]:
        if self.centers is None:
            return {"size": []}
        about = {"cluster_id": self.cluster_ids, "size": self.sizes, "radius": self.radii}
        about = {name: own for name, own in about.items() if own is not None} | self._described()
        point = by_column(self.centers, self._origin.columns if self._origin else None)
        return {f"center_{name}" if name in point else name: about[name] for name in about} | point

    def _described(self) -> dict[str, Any]:
        """More columns of `to_frame`, which come before the coordinates."""
        return {}


def origin_of(result: Result) -> Origin:
    if result._origin is None:
        raise InputError("this result does not say how to read points; ask its sketch again")
    return result._origin


def rows_for(origin: Origin, points: Any) -> Floats:
    """The points as the sketch would have read them."""
    rows = as_matrix(points, len(origin.scale) if origin.scale else None, origin.columns)
    return np.asarray(with_blanks_filled(rows, origin.missing), np.float64)


def scores_of(owners: Ints, distances: Floats, radii: Floats) -> Floats:
    return np.asarray(distances / radii[owners])


def radii_of(sample: Sample, owners: Ints, chords: Floats, k: int, space: Coordinates) -> Floats:
    """Each center's radius, from each sampled point's center and its distance in steps.

    The mean of n points is nearer to them than to new ones, by √((n − 1) / (n + 1)), and the radius
    makes up for that. It is never below what rounding can do, so a score is always finite.
    """
    counts = np.bincount(owners, sample.copies, k)
    spans = space.lengths(chords) * np.sqrt((counts + 1) / np.maximum(counts - 1, 1))[owners]
    order = np.lexsort((spans, owners))
    members = np.split(order, np.searchsorted(owners[order], np.arange(1, k)))
    radii = np.array([_usual(spans[own], sample.weights[own]) for own in members])
    order = np.argsort(spans)
    overall = _usual(spans[order], sample.weights[order]) or spans.max() or 1.0
    radii[(counts < _LEAST_POINTS) | (radii == 0)] = overall
    lengths = np.maximum(radii, space.rounding) * space.resolution
    return np.array([float(f"{length:.4g}") for length in lengths])


def _usual(ascending: Floats, weights: Floats) -> float:
    if not len(ascending):
        return 0.0
    totals = np.cumsum(weights)
    return float(ascending[np.searchsorted(totals, _USUAL * totals[-1])])
