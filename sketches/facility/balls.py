"""The second pass of facility location: count the points in balls around an importance sample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.errors import MORE_DELETES, BadRowsError, NoAnswerError
from pointsketch.sketches.base.limits import at_least, positive, whole
from pointsketch.sketches.base.notices import (
    Notice,
)
from pointsketch.sketches.clustering.sketch import CoresetSketch
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.columns import swapped_axes
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import EMPTY, OK
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.spec import Spec
from pointsketch.sketches.core.updates import Updates, as_weights, total
from pointsketch.sketches.facility.first_pass import FirstPass, Probe, hand_over
from pointsketch.sketches.facility.opening import Facilities, cost_in_steps, with_rounding
from pointsketch.sketches.facility.radii import SHORTFALL
from pointsketch.sketches.facility.rings import (
    RINGS,
    balls_of,
    count_rings,
    radius_bounds,
    strays_of,
)
from pointsketch.sketches.tables.sample import Z_95
from pointsketch.sketches.tables.store import Shapes

NO_DELETES = "the random-order method takes inserts only; use the one-pass or two-pass method"

NOT_SHUFFLED = Notice(
    "not-shuffled",
    "the two halves of the stream differ too much for it to be in random order, or a few rows "
    "weigh too much",
    "shuffle the rows, or use the one-pass or two-pass method",
)

FEW_ROWS_DECIDE = Notice(
    "few-rows-decide",
    "a few far or heavy rows make much of the cost, and each is in only one half of the stream, so "
    "the estimate may be far off",
    "use the one-pass or two-pass method",
)

_FEW_ROWS, _DECISIVE = 10, 0.2
"""So many rows of either half may make this share of the estimate. On 420 draws of log-normal
points and weights, no answer within that was off by over 1.3 times."""

_UNEVEN = 0.2
"""The halves' counts may differ by this share of their mean, beyond what chance explains."""

_LEAST_SHARE = 0.2
"""A part with less of the count than this was outweighed by heavy rows, not cut short."""

_DESERTED = 0.25
"""The share of the probes that may be in a crowd in the first half, and alone in the second. In
random order that takes a cluster of 5 or more all in one half, which is 1 such cluster in 16."""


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
            at_least("a probe's copies", probe.copies or 1, 1)
            at_least("a probe's 1/chance", 1 / positive("a probe's chance", probe.chance), 1)
            whole("a probe's dimension", len(probe.point), self.grid.dimension, self.grid.dimension)
            whole("a probe's coordinate", min(probe.point), 0, 2**32)
            whole(
                "a probe's coordinate",
                max(probe.point) << self.dropped_bits,
                0,
                2 ** max(self.grid.bits),
            )

    def difference(self, other: Self) -> str | None:
        return None if self is other else Spec.difference(self._bare(), other._bare())

    def _bare(self) -> Self:
        """Without what may differ between sketches that add.

        Solvers may improve, and so place other facilities. A reach's last bits depend on the
        machine, but squared distances are whole, so only the whole part of its square counts.
        """
        squares = np.floor(self.arrays[1]).tolist()
        probes = tuple(
            replace(probe, reach=math.sqrt(square))
            for probe, square in zip(self.probes, squares, strict=True)
        )
        first = FirstPass(self.first.count, self.first.status, self.first.total)
        return replace(self, probes=probes, first=first)

    def shapes(self) -> Shapes:
        return {"rings": (max(len(self.probes), 1), RINGS, 2)}

    @property
    def cost_in_steps(self) -> float:
        """The opening cost in the units of the probes."""
        return float(cost_in_steps(self.opening_cost, self.grid) / 2**self.dropped_bits)

    @cached_property
    def arrays(self) -> tuple[Floats, Floats]:
        """The probes' points, and their squared reaches."""
        points = np.array([probe.point for probe in self.probes], np.float64)
        return points, np.array([probe.reach for probe in self.probes]) ** 2


class BallCountSketch(Sketch[BallSpec], kind="facility-balls", spec=BallSpec):
    """The second pass for facility location, made from the finished sketch of the first.

    Feed it the same updates again (Theorem 4.1 of the facility location paper).

    Args:
        first: The first pass's sketch.
        opening_cost: The cost of a facility, in units of distance.
        random_order: If true, `first` has read the first half of a shuffled stream of inserts, and
            this reads only the second half (Algorithm 2).

    Raises:
        InputError: The cost is not positive.

    Example:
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
        opening_cost = positive("opening_cost", opening_cost)
        dropped_bits = _dropped_bits(first.grid)
        try:
            probes, known = hand_over(
                first._sample(), first.grid, first.count, opening_cost, random_order, dropped_bits
            )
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
        """The cost of uniform facility location on the points of the whole stream.

        Returns:
            Σ r_p, and the facilities that the first pass placed. If the passes saw different
            numbers of points, `status` says so.

        Example:
            >>> first = CoresetSketch(Grid([0], [1000], resolution=1))
            >>> first.insert([0, 500])
            >>> BallCountSketch(first, opening_cost=10).facility().status
            'the first pass saw 2 points, and the second 0'
        """
        return checks.warned(self._as_own(self._checked()), swapped_axes(self.grid))

    def _checked(self) -> Facilities:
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
        try:
            return self._facility(count)
        except NoAnswerError as reason:
            return Facilities(count=count, status=str(reason))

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
            rings, points = self._tables["rings"], columns.astype(np.float64)
            count_rings(rings, points, weights, *spec.arrays, spec.random_order)

    def _facility(self, count: int) -> Facilities:
        first = self._spec.first
        result = Facilities(
            count=count,
            estimate=first.total,
            lower=first.total,
            upper=first.total,
            exact=first.total is not None,
            sample_size=first.sample_size,
            centers=None if first.centers is None else np.array(first.centers),
            sizes=None if first.sizes is None else np.array(first.sizes) * count / first.count,
            cost=first.cost,
            reach=first.reach,
        )
        if first.total is None:
            result = (
                self._from_halves(result) if self._spec.random_order else self._from_rings(result)
            )
        result = checks.warned(result, checks.unmatched_deletes(first.unmatched))
        return with_rounding(result, self.grid)

    def _from_rings(self, result: Facilities) -> Facilities:
        masses, moments = balls_of(self._tables["rings"])
        if (masses[:, 0] <= 0).any():
            raise NoAnswerError(MORE_DELETES)
        low, high = radius_bounds(masses, moments, self._spec.cost_in_steps)
        return self._summed(result, low, high, least=low, share=1.0)

    def _from_halves(self, result: Facilities) -> Facilities:
        """Both halves count a probe's own copies. The second stands for all its neighbours."""
        spec, early, late = self._spec, self._spec.first.count, self.count
        masses, moments = balls_of(self._tables["rings"])
        copies = np.array([[probe.copies or 1.0] for probe in spec.probes])
        own, others = copies + masses[:, :1], masses - masses[:, :1]
        # One heavy row upsets the counts, but not the fact that each half has half of the rows.
        has_repeats = spec.probes[0].copies is not None
        share = early / (early + late)
        if has_repeats or not _LEAST_SHARE <= share <= 1 - _LEAST_SHARE:
            share = 0.5
        others, moments = others / (1 - share), moments / (1 - share)
        low, high = radius_bounds(own + others, moments, spec.cost_in_steps)
        # As in one pass, the least reading puts the neighbours that were not seen on the probe.
        least = radius_bounds(own / share + others, moments, spec.cost_in_steps)[0]
        result = self._summed(result, low, high, least, share)

        reaches = np.sqrt(spec.arrays[1])
        deserted = (reaches * copies[:, 0] < spec.cost_in_steps / 2) & (masses[:, -1] == 0)
        uneven = abs(early - late) > _UNEVEN * (early + late) / 2 + 4 * math.sqrt(early + late)
        doubtful = uneven or deserted.mean() > _DESERTED
        return self._with_lone_rows(checks.warned(result, [NOT_SHUFFLED] * int(doubtful)), high)

    def _with_lone_rows(self, result: Facilities, radii: Floats) -> Facilities:
        """A row of the first half counts twice, and a stray of the second not at all.

        That evens out over many rows, but not over a few, each of which can cost a facility.
        """
        assert result.estimate is not None
        assert result.upper is not None
        spec, unit = self._spec, self.grid.resolution * 2**self._spec.dropped_bits
        doubled = radii * [probe.copies or 1.0 for probe in spec.probes]
        strays = strays_of(self._tables["rings"])
        early, late = (
            float(np.sort(costs.clip(0, spec.cost_in_steps))[-_FEW_ROWS:].sum()) * unit
            for costs in (doubled, strays)
        )
        in_doubt = max(early, late) > _DECISIVE * result.estimate
        return checks.warned(
            replace(result, upper=result.upper + late), [FEW_ROWS_DECIDE] * in_doubt
        )

    def _summed(
        self,
        result: Facilities,
        low: Floats,
        high: Floats,
        least: Floats,
        share: float,
    ) -> Facilities:
        """Add up the radii of probes drawn from a `share` of the points.

        By the rings they lie from `low` to `high`; `least` also allows for uncounted neighbours.
        """
        spec = self._spec
        weights, chances = np.array([(probe.weight, probe.chance) for probe in spec.probes]).T
        weights *= spec.grid.resolution * 2**spec.dropped_bits / share
        # With a ring's points evenly spread, a radius is on average a third of the way down.
        terms = weights * (2 * high + low) / 3
        # Probes were drawn evenly, in order of radius, so neighbours' gaps show the noise.
        noise = np.diff(terms) ** 2 * (1 - chances[1:]) / 2
        estimate = float(terms.sum())
        margin = Z_95 * math.hypot(math.sqrt(noise.sum()), spec.first.noise * estimate)
        margin += Z_95 * float(np.linalg.norm(terms * chances)) * math.sqrt(1 - share)
        lower = float(weights @ least) - margin
        upper = float(weights @ (high + SHORTFALL * (low - least))) + margin
        return replace(result, estimate=estimate, lower=max(lower, 0.0), upper=upper)


def _dropped_bits(grid: Grid) -> int:
    """Squared distances must be below 2^53, so that floating point holds them exactly."""
    return max((2 * max(grid.bits) + grid.dimension.bit_length() - 52) // 2, 0)
