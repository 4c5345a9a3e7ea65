"""The one-pass sketch for uniform facility location."""

from dataclasses import dataclass

from pointsketch.sketches.base.limits import memory_for, positive
from pointsketch.sketches.base.notices import (
    Notice,
    Setting,
)
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.sampled import SampledSketch, SampledSpec
from pointsketch.sketches.facility.levels import Levels
from pointsketch.sketches.facility.opening import (
    Facilities,
    cost_in_steps,
    open_facilities,
    with_rounding,
)
from pointsketch.sketches.facility.radii import SHORTFALL, Probes
from pointsketch.sketches.facility.unseen import inferred_radii
from pointsketch.sketches.tables.records import Block
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.store import Shapes

_RESOLVED = 1.05
"""The high reading of Σ r_p is the answer when the low one is within this factor of it."""

_SPARSE = 8.0
"""Beyond this factor between the readings, most balls hold no sampled point but their own."""

_SPARSE_PROBES = 12_000
"""This bounds the work where neighbours are rare."""

_LEAST_PAIRS = 5
"""If one neighbour for each point would show in fewer sampled pairs, nothing can be inferred."""

_BUCKETS_SHARE = 0.7
"""The buckets' weight in a geometric mean with a sparse sample's estimate. On uniform, clustered
and map data in 2 to 4 dimensions, their error was about 10% and the sample's about 25%."""

_DOUBTFUL = 1.5
"""A sparse sample's estimate is trusted if it needed less than this correction."""

SPARSE_SAMPLE = Notice(
    "sparse-sample",
    "the sample is too sparse to see the points' neighbours, so the estimate may be off by a "
    "factor of 2",
    "use ",
    Setting("method", "two-pass", in_python="a second pass"),
    ", or ",
    *checks.MORE_MEMORY,
)

_MOST_LEVEL_BYTES = 8_000_000


@dataclass(frozen=True, kw_only=True)
class FacilitySpec(SampledSpec):
    opening_cost: float
    levels: Levels

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("opening_cost", self.opening_cost)
        self.levels.projection.check(self.grid.bits)

    def shapes(self) -> Shapes:
        return {**super().shapes(), **self.levels.shapes()}


class FacilitySketch(SampledSketch[FacilitySpec], kind="facility", spec=FacilitySpec):
    """Uniform facility location in one pass.

    Each open facility costs `opening_cost`, and each point pays its distance to the nearest one.
    The paper is "Streaming Facility Location in High Dimension via New Geometric Hashing" (Czumaj,
    Jiang, Krauthgamer, Veselý and Yang, 2022).

    Args:
        grid: The bounds and the resolution of the points.
        opening_cost: The cost of a facility, in units of distance.
        memory: The most bytes that the saved sketch takes, for up to a million distinct points.
        seed: Its randomness. Only sketches of one seed add up.

    Raises:
        InputError: The cost is not positive, or the memory is too little for the columns.

    Example:
        >>> sketch = FacilitySketch(Grid([0], [1000], resolution=1), opening_cost=10)
        >>> sketch.insert([0, 500, 500])
        >>> result = sketch.facility()
        >>> result.estimate, result.centers.tolist()
        (20.0, [[500.0], [0.0]])
    """

    def __init__(
        self, grid: Grid, opening_cost: float, *, memory: int | None = None, seed: int = 0
    ) -> None:
        opening_cost = positive("opening_cost", opening_cost)
        total = memory_for(grid.dimension, memory, parts=2)
        level_bytes = min(total // 2, max(_MOST_LEVEL_BYTES, total // 8))
        levels = Levels.sized(grid.bits, cost_in_steps(opening_cost, grid), level_bytes)
        fields = SampledSpec.sized(grid, total - level_bytes, seed)
        super().__init__(FacilitySpec(**fields, opening_cost=opening_cost, levels=levels))

    @property
    def opening_cost(self) -> float:
        """The cost of each facility, which is fixed when the sketch is made."""
        return self._spec.opening_cost

    def facility(self) -> Facilities:
        """The cost of uniform facility location on the live points, up to a small factor.

        Returns:
            Σ r_p, and the facilities to open. The interval is wide unless balls hold many of the
            sampled points, since it does not rely on what is inferred about the others.

        Example:
            >>> sketch = FacilitySketch(Grid([0], [1000], resolution=1), opening_cost=10)
            >>> sketch.insert([0, 2])
            >>> sketch.facility().cost
            12.0
        """
        return self._answer(Facilities, self._facility)

    def _absorb(self, block: Block) -> None:
        super()._absorb(block)
        self._spec.levels.add(self._tables, self._spec.seed, block)

    def _facility(self) -> Facilities:
        sample, unit = self._sample(), self.grid.resolution
        opening_cost = cost_in_steps(self._spec.opening_cost, self.grid)
        probes = Probes.of(sample, opening_cost)
        sparse = probes.total(probes.high) > _SPARSE * probes.total(probes.low)
        if sparse and len(sample) > len(probes.indices):
            probes = Probes.of(sample, opening_cost, _SPARSE_PROBES)
        low, high = probes.total(probes.low), probes.total(probes.high)
        estimate, warnings = self._estimate(sample, probes, sparse)
        upper = max(high, estimate) + SHORTFALL * (high - low) + probes.margin(probes.high)
        result = Facilities(
            count=self.count,
            estimate=estimate * unit,
            lower=max(low - probes.margin(probes.low), 0.0) * unit,
            upper=upper * unit,
            exact=sample.exact,
            **vars(open_facilities(sample, self.grid, opening_cost, estimate)),
        )
        return with_rounding(checks.qualified(result, sample, warnings), self.grid)

    def _estimate(self, sample: Sample, probes: Probes, sparse: bool) -> tuple[float, list[Notice]]:
        """Σ r_p in steps, and a warning if the sample says too little about it."""
        levels, opening_cost = self._spec.levels, cost_in_steps(self._spec.opening_cost, self.grid)
        low, high = probes.total(probes.low), probes.total(probes.high)
        if high <= _RESOLVED * low:
            return high, []
        blind = sparse and sample.chances[probes.indices].sum() < _LEAST_PAIRS
        estimate = high if blind else probes.total(inferred_radii(sample, probes, opening_cost))
        # On a projection, cubes hold many points that are no neighbours, and are a last resort.
        projected = levels.projection.reduces
        doubtful = projected and (blind or (sparse and high > _DOUBTFUL * estimate))
        if blind or (sparse and not projected):
            by_buckets = levels.estimate(self._tables, self._spec.seed) * opening_cost
            estimate *= (min(max(by_buckets, low), high) / estimate) ** _BUCKETS_SHARE
        return max(estimate, low), [SPARSE_SAMPLE] if doubtful else []
