"""One exact step of Lloyd's method, as a linear sketch: sums over the points nearest each center.

A point's center and cost come from float sums in a fixed order, whose results IEEE 754 fixes, so
a delete undoes its insert on any machine. Faster products only rule out the centers that are
clearly further.
"""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.errors import MORE_DELETES, InputError, NoAnswerError
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.base.limits import MAX_K, whole
from pointsketch.sketches.base.notices import (
    Notice,
    from_stored,
    to_stored,
)
from pointsketch.sketches.clustering.clouds import with_rounding
from pointsketch.sketches.clustering.queries import Clustering, Objective, power_of
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.distances import PointSet
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import EMPTY, OK
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.spec import Spec, added_later
from pointsketch.sketches.core.updates import Updates, as_weights, total
from pointsketch.sketches.tables import sums
from pointsketch.sketches.tables.store import Shapes

_BLOCK_ROWS = 8000
_PARTIAL_SUMS = 16
_TIED = 1e-9
"""A fast search in doubles errs by far less, so only closer ties need the exact comparison."""

_FURTHEST = 2.0**60
"""No center is this many steps from the grid."""

_UNIT, _PULL = 2**20, 2.0**60
"""For medians: the length to which directions are rounded, and the pull of a point a step away."""

_NEAREST = 2.0**-10
"""A point nearer than this many steps pulls its median as if it were this far."""


@dataclass(frozen=True, kw_only=True)
class LloydSpec(Spec):
    """`centers` are doubles in steps of the grid, little-endian, row by row, in base 64.

    `status` and `notices`, each as JSON, are those of the answer from which the first centers came.
    Earlier releases kept the `warnings` as bare text.
    """

    grid: Grid
    power: int
    centers: str
    status: str
    warnings: tuple[str, ...]
    notices: tuple[str, ...] = added_later(())

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("power", self.power, 1, 2)
        whole("the number of centers", len(self.places), 1, MAX_K)
        if not (np.abs(self.places) < _FURTHEST).all():
            raise InputError("a center is too far from the grid")
        self.doubts  # noqa: B018  (which checks them)

    @property
    def doubts(self) -> list[Notice]:
        return [from_stored(each) for each in (*self.warnings, *map(json.loads, self.notices))]

    @staticmethod
    def text_of(places: Floats) -> str:
        return base64.b64encode(places.astype("<f8").tobytes()).decode()

    @cached_property
    def places(self) -> Floats:
        values = np.frombuffer(base64.b64decode(self.centers, validate=True), "<f8")
        return values.astype(np.float64).reshape(-1, self.grid.dimension)

    @cached_property
    def cost_bits(self) -> int:
        """Costs are summed in units of 2^-cost_bits, the least that leaves room for any."""
        widest = float(np.abs(self.places).max()) + 2 ** max(self.grid.bits)
        longest = 2 * widest * math.sqrt(self.grid.dimension)
        return sums.LIMBS * sums.LIMB_BITS - self.power * math.frexp(longest)[1]

    def shapes(self) -> Shapes:
        return {"sums": (len(self.places), sums.width_of(self.grid.dimension, numbers=2))}


class LloydSketch(Sketch[LloydSpec], kind="lloyd", spec=LloydSpec):
    """Exact sums over the points nearest each of some given centers.

    From one pass over the points it gives those centers' exact cost, and better centers for the
    next pass: by a step of Lloyd's method for k-means, and of Weiszfeld's for k-median.

    Args:
        grid: The grid on which the points lie.
        centers: The centers, or the `Clustering` that holds them, whose warnings then carry over.
        objective: "kmeans" or "kmedian".

    Raises:
        InputError: The centers are not points of the grid's columns, or are too many.

    Example:
        >>> points = [[0], [2], [10], [14]]
        >>> first = LloydSketch(Grid(0, 99, resolution=1), centers=[[0], [10]])
        >>> first.insert(points)
        >>> second = first.step()
        >>> second.insert(points)
        >>> first.clustering().estimate, second.clustering().estimate
        (20.0, 10.0)
    """

    def __init__(self, grid: Grid, centers: Any, objective: Objective = "kmeans") -> None:
        answer = (
            centers if isinstance(centers, Clustering) else Clustering(count=0, centers=centers)
        )
        if answer.status == OK:
            places = grid.locate(answer.centers)
        else:
            places = grid.project(np.zeros((1, grid.dimension)))
        spec = LloydSpec(
            seed=0,
            grid=grid,
            power=power_of(objective),
            centers=LloydSpec.text_of(places),
            status=answer.status,
            warnings=(),
            notices=tuple(json.dumps(to_stored(warning)) for warning in answer.warnings),
        )
        super().__init__(spec)

    @property
    def grid(self) -> Grid:
        """The grid on which the points lie."""
        return self._spec.grid

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self.grid.columns

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return self.grid.outside(updates.points)

    def clustering(self) -> Clustering:
        """The given centers, largest cluster first, with their exact cost and sizes.

        `lower` and `upper` are certain, and differ only by what rounding to the grid can do.

        Example:
            >>> sketch = LloydSketch(Grid(0, 99, resolution=1), centers=[[0], [10]])
            >>> sketch.insert([[1], [9], [12]])
            >>> sketch.clustering().sizes.tolist()
            [2.0, 1.0]
        """
        return self._answer(Clustering, self._clustering)

    def step(self) -> Self:
        """An empty sketch for the next pass, whose centers cost no more than these.

        A center with no points stays where it is.

        Example:
            >>> sketch = LloydSketch(Grid(0, 99, resolution=1), centers=[[0]])
            >>> sketch.insert([[1], [9]])
            >>> following = sketch.step()
            >>> following.insert([[1], [9]])
            >>> following.clustering().centers.tolist()
            [[5.0]]
        """
        spec, places = self._spec, self._spec.places.copy()
        try:
            found = self._sums()
        except NoAnswerError as reason:
            status = str(reason) if spec.status == OK else spec.status
            return self._of(replace(spec, status=status))
        used = found.counts > 0
        coordinates, counts = found.coordinates[used], found.counts[used, None]
        if spec.power == 2:
            places[used] = coordinates / counts
        else:
            pulls = np.maximum(sums.joined(found.limbs[used, sums.LIMBS :]), 1) / _PULL
            places[used] += (coordinates - counts * _UNIT) / _UNIT / pulls[:, None]
        places[used] = self.grid.project(places[used].clip(0, 2 ** max(self.grid.bits)))
        return self._of(replace(spec, centers=LloydSpec.text_of(places)))

    def _update(self, updates: Updates) -> None:
        columns = self.grid.quantize(updates.points)
        weights = as_weights(updates.weights, columns.shape[1])
        self._count += total(weights)
        for start in range(0, len(weights), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            self._add(np.ascontiguousarray(columns[:, block]), weights[block])

    def _add(self, columns: Columns, weights: Ints) -> None:
        spec, points = self._spec, sums.by_row(columns)
        floats = points.astype(np.float64)
        owners, first, second = PointSet(floats).two_nearest(spec.places)
        owners[first >= second * (1 - _TIED)] = -1
        squares = _settle(floats, spec.places, owners)
        spans = np.maximum(np.sqrt(squares), _NEAREST)
        lengths = self.grid.lengths(np.sqrt(squares))
        costs = np.ldexp(lengths * lengths if spec.power == 2 else lengths, spec.cost_bits)
        pulls = np.zeros(len(costs))
        if spec.power == 1:
            pulls = _PULL / spans
            directions = (floats - spec.places[owners]) * (_UNIT / spans)[:, None]
            points = (np.rint(directions) + _UNIT).astype(np.uint32)
        limbs = np.hstack([sums.limbs_of(costs), sums.limbs_of(pulls)])
        sums.add(self._tables["sums"], owners, limbs, points, weights)

    def _sums(self) -> sums.Sums:
        bits = max(self.grid.bits) if self._spec.power == 2 else (2 * _UNIT).bit_length()
        found = sums.Sums.read(self._tables["sums"], self.grid.dimension, bits)
        if self._spec.status not in (OK, EMPTY):
            raise NoAnswerError(self._spec.status)
        if not self.count and not self._tables["sums"].any():
            raise NoAnswerError(EMPTY)
        if self._spec.status == EMPTY:
            raise NoAnswerError("the pass that chose the centers saw none of these points")
        if self.count <= 0:
            raise NoAnswerError(MORE_DELETES)
        return found

    def _clustering(self) -> Clustering:
        spec, grid, found = self._spec, self.grid, self._sums()
        costs = sums.joined(found.limbs[:, : sums.LIMBS])
        cost = max(math.ldexp(math.fsum(costs), -spec.cost_bits), 0.0)
        # Rounding changes each distance by little, and so their power mean by no more.
        mean, slack = (cost / self.count) ** (1 / spec.power), checks.rounding(grid)
        unit, order = grid.resolution**spec.power, np.argsort(-found.counts, kind="stable")
        matched = not (found.counts < 0).any()
        result = Clustering(
            count=self.count,
            estimate=cost * unit,
            lower=min(self.count * max(mean - slack, 0) ** spec.power, cost) * unit,
            upper=max(self.count * (mean + slack) ** spec.power, cost) * unit,
            certain_upper=with_rounding(cost, self.count, spec.power, grid) if matched else None,
            exact=True,
            centers=grid.restore(spec.places[order]),
            sizes=found.counts[order].clip(min=0).astype(np.float64),
        )
        unmatched = checks.unmatched_deletes(-int(found.counts.clip(max=0).sum()))
        coarse = checks.coarse_grid(grid, mean) if self.count > len(order) else []
        return checks.warned(result, [*spec.doubts, *unmatched, *coarse])


@inline
def _square(point: Floats, center: Floats, partial: Floats) -> float:
    whole_runs = len(point) // _PARTIAL_SUMS * _PARTIAL_SUMS
    square = 0.0
    if whole_runs:
        partial[:] = 0
        for start in range(0, whole_runs, _PARTIAL_SUMS):
            here, there = point[start:], center[start:]
            for lane in range(_PARTIAL_SUMS):
                partial[lane] += (here[lane] - there[lane]) * (here[lane] - there[lane])
        for lane in range(_PARTIAL_SUMS):
            square += partial[lane]
    for j in range(whole_runs, len(point)):
        square += (point[j] - center[j]) * (point[j] - center[j])
    return square


@kernel
def _settle(points: Floats, centers: Floats, owners: Ints) -> Floats:
    """Each point's squared distance to its owner. One whose owner is -1 gets its first nearest."""
    squares, partial = np.full(len(points), np.inf), np.empty(_PARTIAL_SUMS)
    for i in range(len(points)):
        candidates = range(len(centers)) if owners[i] < 0 else range(owners[i], owners[i] + 1)
        for c in candidates:
            square = _square(points[i], centers[c], partial)
            if square < squares[i]:
                owners[i], squares[i] = c, square
    return squares
