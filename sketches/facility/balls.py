"""The second pass of facility location: count the points in balls around an importance sample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointsketch.sketches.clustering.sketch import CoresetSketch
from pointsketch.sketches.core.arrays import Floats, Ints
from pointsketch.sketches.core.distances import by_column, measure
from pointsketch.sketches.core.errors import MORE_DELETES, BadRowsError, NoAnswerError
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.jit import float_kernel
from pointsketch.sketches.core.limits import at_least, positive, whole
from pointsketch.sketches.core.results import EMPTY, OK
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.spec import Spec
from pointsketch.sketches.core.updates import Updates, as_weights, total
from pointsketch.sketches.facility.opening import Facilities, open_facilities
from pointsketch.sketches.facility.radii import Probes, radii
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.sample import Z_95
from pointsketch.sketches.tables.store import Shapes
from pointsketch.sketches.tables.thinning import thin

NO_DELETES = "the random-order method takes inserts only; use the one-pass or two-pass method"

_PROBES = 768
_RINGS = 112
"""Ring 0 is distance 0. After it come two rings for each doubling of the squared distance."""

_FRACTION = 64
"""Distances are summed in whole multiples of 1/64 step."""

_TILE = 256


@dataclass(frozen=True)
class Probe:
    """A sampled point that stands for `weight` points. Its radius is at most `reach`."""

    point: tuple[int, ...]
    weight: float
    chance: float
    reach: float


@dataclass(frozen=True)
class FirstPass:
    """What the first pass already knows. `total` is Σ r_p if it saw every point.

    `noise` is the relative standard deviation of Σ r_p over the points that it drew probes from.
    """

    count: int
    status: str = OK
    total: float | None = None
    noise: float = 0.0
    centers: tuple[tuple[float, ...], ...] | None = None
    sizes: tuple[float, ...] | None = None
    cost: float | None = None


@dataclass(frozen=True, kw_only=True)
class BallSpec(Spec):
    """Probes and reaches are in steps of the grid, less its `dropped_bits` low bits."""

    grid: Grid
    opening_cost: float
    random_order: bool
    dropped_bits: int
    probes: tuple[Probe, ...]
    first: FirstPass

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("opening_cost", self.opening_cost)
        whole("dropped_bits", self.dropped_bits, _dropped_bits(self.grid), 31)
        if self.first.status == OK:
            whole("the first pass's count", self.first.count, 1, 2**63)
            whole("the number of probes", len(self.probes), self.first.total is None, 2**20)
        for probe in self.probes:
            at_least("a probe's 1/chance", 1 / positive("a probe's chance", probe.chance), 1)
            whole("a probe's dimension", len(probe.point), self.grid.dimension, self.grid.dimension)
            whole("a probe's coordinate", min(probe.point), 0, 2**32)
            whole(
                "a probe's coordinate",
                max(probe.point) << self.dropped_bits,
                0,
                2 ** max(self.grid.bits),
            )

    def shapes(self) -> Shapes:
        return {"rings": (max(len(self.probes), 1), _RINGS, 2)}

    @cached_property
    def arrays(self) -> tuple[Floats, Floats]:
        """The probes' points, and their squared reaches."""
        points = np.array([probe.point for probe in self.probes], np.float64)
        return points, np.array([probe.reach for probe in self.probes]) ** 2


class BallCountSketch(Sketch[BallSpec], kind="facility-balls", spec=BallSpec):
    """The second pass for facility location, made from the finished sketch of the `first`.

    Feed it the same updates again (Theorem 4.1 of the facility location paper). With
    `random_order`, `first` has read the first half of a shuffled stream of inserts, and this reads
    only the second half (Algorithm 2).

    >>> first = CoresetSketch(Grid([0], [1000], resolution=1))
    >>> first.insert([0, 500, 500])
    >>> second = BallCountSketch(first, opening_cost=10)
    >>> second.insert([0, 500, 500])
    >>> second.facility().estimate
    20.0
    """

    def __init__(
        self, first: CoresetSketch, opening_cost: float, *, random_order: bool = False
    ) -> None:
        opening_cost, dropped_bits = (
            positive("opening_cost", opening_cost),
            _dropped_bits(first.grid),
        )
        try:
            probes, known = _plan(first, opening_cost, random_order, dropped_bits)
        except NoAnswerError as reason:
            probes, known = (), FirstPass(first.count, status=str(reason))
        spec = BallSpec(
            seed=first._spec.seed,
            grid=first.grid,
            opening_cost=opening_cost,
            random_order=random_order,
            dropped_bits=dropped_bits,
            probes=probes,
            first=known,
        )
        super().__init__(spec)

    @property
    def grid(self) -> Grid:
        """The grid on which the points lie."""
        return self._spec.grid

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self._spec.grid.columns

    @property
    def opening_cost(self) -> float:
        """The cost of each facility, which is fixed when the sketch is made."""
        return self._spec.opening_cost

    def facility(self) -> Facilities:
        """The cost of uniform facility location on the points of the whole stream."""
        spec, first = self._spec, self._spec.first
        count = self.count + first.count * spec.random_order
        if first.status == EMPTY and count:
            return Facilities(count=count, status="the first pass saw none of these points")
        if first.status != OK:
            return Facilities(count=count, status=first.status, exact=first.status == EMPTY)
        if not spec.random_order and count != first.count:
            reason = f"the first pass saw {first.count:,} points, and the second {count:,}"
            return Facilities(count=count, status=reason)
        if spec.random_order and self.count <= 0:
            return Facilities(count=count, status="the second half of the stream is empty")
        estimate, margin = (first.total, 0.0) if first.total is not None else self._estimate(count)
        if math.isnan(estimate):
            return Facilities(count=count, status=MORE_DELETES)
        return Facilities(
            count=count,
            estimate=estimate,
            lower=max(estimate - margin, 0.0),
            upper=estimate + margin,
            exact=first.total is not None,
            centers=None if first.centers is None else np.array(first.centers),
            sizes=None if first.sizes is None else np.array(first.sizes) * count / first.count,
            cost=first.cost,
        )

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return self._spec.grid.outside(updates.points)

    def _update(self, updates: Updates) -> None:
        spec = self._spec
        columns = spec.grid.quantize(updates.points) >> spec.dropped_bits
        weights = as_weights(updates.weights, columns.shape[1])
        if spec.random_order and (deletes := np.flatnonzero(weights < 0)).size:
            raise BadRowsError(dict.fromkeys(deletes.tolist(), NO_DELETES))
        self._count += total(weights)
        if spec.probes:
            _count_rings(self._tables["rings"], columns.astype(np.float64), weights, *spec.arrays)

    def _estimate(self, count: int) -> tuple[float, float]:
        spec, unit = self._spec, self._spec.grid.resolution * 2**self._spec.dropped_bits
        rings = np.cumsum(field.signed(self._tables["rings"]), axis=1, dtype=np.float64)
        weights, chances = np.array([(probe.weight, probe.chance) for probe in spec.probes]).T
        if spec.random_order:  # the second half stands for all points but the probe itself
            rings = rings * (count - 1) / self.count + [1, 0]
        if (rings[:, 0, 0] <= 0).any():
            return math.nan, math.nan
        # Any set of neighbours gives an upper bound on the radius, and the true ball the least.
        bounds = (spec.opening_cost / unit + rings[..., 1] / _FRACTION) / rings[..., 0]
        found = np.where(bounds > 0, bounds, np.inf).min(axis=1) * unit
        weights *= count / spec.first.count
        terms = weights * found
        # Probes were drawn evenly, in order of radius, so neighbours' gaps show the noise.
        noise = np.diff(terms) ** 2 * (1 - chances[1:]) / 2
        return float(terms.sum()), Z_95 * math.hypot(
            math.sqrt(noise.sum()), spec.first.noise * terms.sum()
        )


def _dropped_bits(grid: Grid) -> int:
    """Squared distances must be below 2^53, so that floating point holds them exactly."""
    return max((2 * max(grid.bits) + grid.dimension.bit_length() - 52) // 2, 0)


def _plan(
    first: CoresetSketch, opening_cost: float, random_order: bool, dropped_bits: int
) -> tuple[tuple[Probe, ...], FirstPass]:
    """Draw the probes in proportion to their radii, as far as the first pass can tell them."""
    sample, grid = first._sample(), first.grid
    cost = opening_cost / grid.resolution
    share = 0.5 if random_order else 1.0  # half the points at half the cost have the same radii
    pilot = Probes.of(sample, cost * share)
    estimate = pilot.total(pilot.high)
    opened: dict[str, Any] = open_facilities(sample, grid, cost * share, estimate)
    if opened:
        opened["centers"] = tuple(map(tuple, opened["centers"].tolist()))
        opened["sizes"], opened["cost"] = tuple(opened["sizes"].tolist()), opened["cost"] / share
    if sample.exact and not random_order:
        return (), FirstPass(first.count, total=estimate * grid.resolution, **opened)

    guesses = np.sqrt(pilot.low * pilot.high)
    order = np.argsort(guesses, kind="stable")
    kept, chances = thin((pilot.weights * guesses)[order], np.arange(len(order)), _PROBES)
    kept = order[kept]
    indices, certain = pilot.indices[kept], sample.rows.weights.astype(np.float64)
    # The sampled points alone bound a radius from above; the second half may not hold them.
    reaches = radii(by_column(sample.points), certain, indices, certain[indices, None], cost)[0]
    reaches = np.minimum(reaches * (2 if random_order else 1), cost) / 2**dropped_bits + 1
    points = (sample.rows.columns.T[indices] >> dropped_bits).tolist()
    figures = np.column_stack([pilot.weights[kept] / chances, chances, reaches])
    probes = (
        Probe(tuple(point), *row) for point, row in zip(points, figures.tolist(), strict=True)
    )
    return tuple(probes), FirstPass(
        first.count, noise=pilot.deviation(pilot.high) / estimate, **opened
    )


@float_kernel
def _count_rings(
    table: Ints, columns: Floats, weights: Ints, probes: Floats, reaches: Floats
) -> None:
    """Add each point's weight, and weighted distance, to its ring around each probe in reach.

    The squared distances are whole numbers below 2^53, so they are exact in any order of summing.
    """
    squares, near = np.empty(_TILE), np.empty(_TILE, np.uint64)
    patterns = squares.view(np.int64)
    for start in range(0, len(weights), _TILE):
        size = min(_TILE, len(weights) - start)
        for p in range(len(probes)):
            measure(columns, start, probes[p], squares[:size])
            reach, rings, count = reaches[p], table[p], 0
            for i in range(size):
                count += squares[i] <= reach
            if count:
                count = 0
                for i in range(size):
                    near[count] = i
                    count += squares[i] <= reach
            for i in near[:count]:
                ring = max((patterns[i] >> 51) - 2045, 0)  # the exponent and one more bit
                weight = field.to_residue(weights[start + np.int64(i)])
                span = int(np.sqrt(squares[i]) * _FRACTION)
                rings[ring, 0] = field.add(rings[ring, 0], weight)
                span = span if weight == 1 else field.multiply(weight, span)
                rings[ring, 1] = field.add(rings[ring, 1], span)
