"""maxcut."""

from typing import Any, ClassVar

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.sketches import Cut, MaxCutSketch, Sketch


class MaxCut(Problem):
    """two sides with a large sum of distances between them"""

    name: ClassVar[str] = "maxcut"

    norm: float = option(2.0, "P", "measure distance in the ℓp norm; default: 2", ge=1)
    reduce_to: int | None = option(
        None, "T", "keep only a projection to T dimensions; ℓ2 only", ge=2
    )

    def sketch(self, setup: Setup) -> Sketch[Any]:
        return MaxCutSketch(
            setup.grid, reduce_to=self.reduce_to, memory=setup.memory, seed=setup.seed
        )

    def accepts(self, sketch: Sketch[Any]) -> bool:
        return isinstance(sketch, MaxCutSketch)

    def solve(self, sketch: MaxCutSketch) -> Cut:
        return sketch.maxcut(self.norm)
