"""maxcut."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.sketches import Cut
from pointsketch.transforms.toolkit import Distances, Labeller, labeller_of

if TYPE_CHECKING:
    from pointsketch.transforms import QueryFn


class MaxCutProblem(Problem):
    """two sides with a large sum of distances between them"""

    name = "maxcut"
    meaning = "cut value"
    result_type = Cut

    norm: float = option(2.0, "P", "measure distance in the ℓp norm; default: 2", ge=1)
    reduce_to: int | None = option(
        None, "T", "keep only a projection to T dimensions; ℓ2 only", ge=2
    )

    def combine_fn(self, setup: Setup) -> "QueryFn":
        from pointsketch.transforms import MaxCutFn

        return MaxCutFn(
            setup.grid,
            **self.arguments,
            reduce_to=self.reduce_to,
            memory=setup.memory,
            seed=setup.seed,
        )

    @property
    def arguments(self) -> dict[str, Any]:
        return {"norm": self.norm}

    def details(self, result: Cut, columns: Sequence[str]) -> Iterator[str]:
        if result.sizes is not None:
            yield f"the sides hold {result.sizes[0]:,.0f} and {result.sizes[1]:,.0f} points"

    def labeller(self, result: Cut, space: Distances) -> Labeller | None:
        return labeller_of(result, space, self.intake)
