"""kcenter and diameter."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import field_validator

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.config.units import Names
from pointsketch.pipelines.problems import printing
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.pipelines.problems.sizing import USUAL_ALPHA, CoverSizing, Sizing
from pointsketch.sketches import Covering, Extreme, InputError
from pointsketch.sketches.toolkit import (
    LEAST_EPSILON,
    MAX_K,
    MOST_EPSILON,
    Floats,
)
from pointsketch.transforms.rows import Intake
from pointsketch.transforms.toolkit import Distances, Labeller, labeller_of

if TYPE_CHECKING:
    from pointsketch.transforms import QueryFn


class _CoverProblem(Problem):
    alpha: float = option(
        USUAL_ALPHA,
        "A",
        "the approximation factor: a larger one gives a smaller sketch; default: 4",
        ge=1,
    )
    doubling_dimension: float | None = option(
        None, "D", "of the data, if known; it lowers the reduced dimension", ge=0
    )
    improving: bool = option(False, "", "")

    @field_validator("improving")
    @classmethod
    def _impossible(cls, improving: bool) -> bool:
        if improving:
            raise ValueError(
                "no small sketch has vanishing error for k-center or diameter, since any single "
                "point can decide the answer; leave it out to use the fixed-size sketch"
            )
        return improving

    def check(self, settings: Settings) -> None:
        if settings.guide and self.doubling_dimension is not None:
            raise ValueError("--guide cannot go with --doubling-dimension")

    def _sketch_arguments(self, setup: Setup) -> dict[str, Any]:
        return {
            "guide": setup.guide,
            "alpha": self.alpha,
            "doubling_dimension": self.doubling_dimension,
            "memory": setup.memory,
            "seed": setup.seed,
        }


class KCenterProblem(_CoverProblem):
    """k centers that leave every point within a small radius"""

    name = "kcenter"
    meaning = "radius"
    result_type = Covering
    starter_options: ClassVar = {"k": 10}

    k: int = option(..., "K", "the number of centers", ge=1, le=MAX_K)
    epsilon: float | None = option(
        None,
        "E",
        "size the sketch for this relative error, on data of a small --doubling-dimension",
        ge=LEAST_EPSILON,
        le=MOST_EPSILON,
    )
    outliers: int = option(0, "Z", "this many points may be left out", ge=0)
    capacity: int | None = option(None, "L", "the most points that a center takes", ge=1)
    group_column: str | None = option(None, "COLUMN", "the groups that --slack treats fairly")
    slack: float | None = option(
        None,
        "S",
        "each group's share of every cluster is within 1 ± S times its overall share",
        ge=0,
    )
    groups: Names | None = option(
        None, "A,B", "the group column's values; default: from a first pass", min_length=1
    )

    def combine_fn(self, setup: Setup) -> "QueryFn":
        from pointsketch.transforms import KCenterFn

        if self.slack is not None and not self.group_column:
            raise InputError("--slack needs --group-column")
        groups = setup.labels[self.group_column] if self.group_column else None
        sketch: dict[str, Any] = {"epsilon": self.epsilon or setup.epsilon}
        sketch |= self._sketch_arguments(setup)
        return KCenterFn(setup.grid, **self.arguments, groups=groups, **sketch)

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_dump(include={"k", "outliers", "capacity", "slack"})

    @property
    def sizing(self) -> Sizing:
        unguided = any(x is not None for x in (self.capacity, self.slack, self.doubling_dimension))
        witnesses = self.k + self.outliers
        return CoverSizing(
            self.k, witnesses, self.alpha, self.outliers, unguided, epsilon=self.epsilon
        )

    def details(self, result: Covering, columns: Sequence[str]) -> Iterator[str]:
        yield from super().details(result, columns)
        yield from printing.points("outlier", result.outliers, columns)

    def check(self, settings: Settings) -> None:
        super().check(settings)
        if self.epsilon and (settings.memory or settings.guide or settings.like):
            raise ValueError("--epsilon sets the size, so it takes no --memory, --guide or --like")
        constraints = self.outliers or None, self.capacity, self.slack
        if len([given for given in constraints if given is not None]) > 1:
            raise ValueError("give only one of --outliers, --capacity and --slack")
        if self.group_column and self.slack is None:
            raise ValueError("--group-column needs --slack")
        if self.groups and not self.group_column:
            raise ValueError("--groups needs --group-column")

    @property
    def intake(self) -> Intake:
        return Intake(group=self.group_column, groups=self.groups)

    def labeller(self, result: Covering, space: Distances) -> Labeller | None:
        return labeller_of(result, space, self.intake, self.arguments)


class DiameterProblem(_CoverProblem):
    """the two points that are furthest apart"""

    name = "diameter"
    meaning = "diameter"
    result_type = Extreme

    def combine_fn(self, setup: Setup) -> "QueryFn":
        from pointsketch.transforms import DiameterFn

        return DiameterFn(setup.grid, **self._sketch_arguments(setup))

    @property
    def sizing(self) -> Sizing:
        return CoverSizing(1, 2, self.alpha, needs_sample=self.doubling_dimension is not None)

    def details(self, result: Extreme, columns: Sequence[str]) -> Iterator[str]:
        return printing.points("end", result.points, columns)

    def marks(self, result: Extreme) -> Floats | None:
        return result.points
