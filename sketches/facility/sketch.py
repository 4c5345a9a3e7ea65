"""The one-pass sketch for uniform facility location."""

from dataclasses import dataclass

from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.limits import memory_for, positive
from pointsketch.sketches.core.sampled import SampledSketch, SampledSpec
from pointsketch.sketches.facility.levels import Levels
from pointsketch.sketches.facility.opening import Facilities, open_facilities
from pointsketch.sketches.facility.radii import Probes
from pointsketch.sketches.tables.records import Block
from pointsketch.sketches.tables.sample import Z_95
from pointsketch.sketches.tables.store import Shapes

_RESOLVED = 2.0
"""The sample answers by itself when its two readings of Σ r_p are within this factor."""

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
    """One pass, after "Streaming Facility Location in High Dimension via New Geometric Hashing".

    Each open facility costs `opening_cost`, and each point pays its distance to the nearest one.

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
        levels = Levels.sized(grid.bits, opening_cost / grid.resolution, level_bytes)
        fields = SampledSpec.sized(grid, total - level_bytes, seed)
        super().__init__(FacilitySpec(**fields, opening_cost=opening_cost, levels=levels))

    @property
    def opening_cost(self) -> float:
        """The cost of each facility, which is fixed when the sketch is made."""
        return self._spec.opening_cost

    def facility(self) -> Facilities:
        """The cost of uniform facility location on the live points, up to a small factor."""
        return self._answer(Facilities, self._facility)

    def _absorb(self, block: Block) -> None:
        super()._absorb(block)
        self._spec.levels.add(self._tables, self._spec.seed, block)

    def _facility(self) -> Facilities:
        sample, unit = self._sample(), self.grid.resolution
        opening_cost = self._spec.opening_cost / unit
        probes = Probes.of(sample, opening_cost)
        low, high = probes.total(probes.low), probes.total(probes.high)
        lower = max(low - Z_95 * probes.deviation(probes.low), 0.0)
        upper = high + Z_95 * probes.deviation(probes.high)
        estimate = high * (low / high) ** 0.25
        if high > _RESOLVED * low:
            by_buckets = self._spec.levels.estimate(self._tables, self._spec.seed)
            # Cubes overcount neighbours in many dimensions, and that is where `high` is tight.
            estimate = high * (min(max(by_buckets * opening_cost, low), high) / high) ** 0.7
        return Facilities(
            count=self.count,
            estimate=estimate * unit,
            lower=lower * unit,
            upper=upper * unit,
            exact=sample.exact,
            **open_facilities(sample, self.grid, opening_cost, estimate),
        )
