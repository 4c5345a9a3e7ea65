"""The one place that chooses a sketch for k-means and k-median, for every way in.

Whoever gives a `Grid` gets a sketch on that grid, whose spec is as it was released, so that it adds
to a saved one. Everyone else gets a `KMeansSketch`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.clustering.improving import ImprovingCoresetSketch
from pointsketch.sketches.clustering.sketch import CoresetSketch
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.metrics import EUCLIDEAN
from pointsketch.sketches.kmeans.growth import foreseeing
from pointsketch.sketches.kmeans.sketch import KMeansSketch
from pointsketch.sketches.kmeans.space import Space
from pointsketch.sketches.kmeans.spec import KMeansSpec
from pointsketch.sketches.released.guided import GuidedCoresetSketch


@dataclass(frozen=True, eq=False)
class Design:
    """What a user asked of the sketch. `guide` is a sample of rows like those to come."""

    k: int
    epsilon: float | None = None
    memory: int | None = None
    seed: int = 0
    guide: Any = None
    improving: bool = False
    groups: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if self.improving and (self.guide is not None or self.epsilon is not None):
            raise InputError("an improving sketch takes no guide and no epsilon")

    def on_grid(self, grid: Grid) -> CoresetSketch | GuidedCoresetSketch | ImprovingCoresetSketch:
        """The sketch for a grid that the user gave, or that an improving sketch needs."""
        if self.groups is not None:
            raise InputError("a sketch for fair clusters takes no grid, and cannot be improving")
        if self.improving:
            return ImprovingCoresetSketch(grid, memory=self.memory, seed=self.seed)
        shared: dict[str, Any] = {"epsilon": self.epsilon, "memory": self.memory, "seed": self.seed}
        if self.guide is not None:
            return GuidedCoresetSketch(grid, self.guide, k=self.k, **shared)
        return CoresetSketch(grid, k=None if self.epsilon is None else self.k, **shared)

    def without_grid(
        self,
        metric: str = EUCLIDEAN,
        columns: int | Sequence[str] | None = None,
        scale: Any = 1.0,
        resolution: float | None = None,
        bounds: Grid | None = None,
        missing: Any = None,
        weight_step: float | None = None,
    ) -> KMeansSketch:
        """The sketch for everyone else. `bounds` are kept for passes that follow it."""
        space = Space.of(metric, columns, scale, resolution, bounds, missing, weight_step)
        sketch = KMeansSketch._of(
            KMeansSpec.of(self.k, self.epsilon, self.memory, space, self.seed, self.groups)
        )
        if self.guide is not None:
            sketch += foreseeing(sketch, self.guide)
        return sketch
