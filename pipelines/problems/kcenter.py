"""kcenter, diameter and furthest."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import field_validator

from pointsketch.pipelines.config.model import Location, option
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.problems import printing
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.pipelines.problems.limited import LimitedProblem
from pointsketch.pipelines.problems.sizing import USUAL_ALPHA, CoverSizing, Sizing
from pointsketch.sketches import Covering, Extreme, InputError
from pointsketch.sketches.toolkit import (
    CENTERS_FOR_A_RADIUS,
    LEAST_EPSILON,
    MAX_K,
    MOST_EPSILON,
    Floats,
)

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


class KCenterProblem(LimitedProblem, _CoverProblem):
    """k centers that leave every point within a small radius"""

    name = "kcenter"
    meaning = "radius"
    result_type = Covering
    starter_options: ClassVar = {"k": 10}

    k: int | None = option(None, "K", "the number of centers", ge=1, le=MAX_K)
    radius: float | None = option(
        None, "R", "in place of --k: as few centers as leave every point within R", gt=0
    )
    epsilon: float | None = option(
        None,
        "E",
        "size the sketch for this relative error, on data of a small --doubling-dimension",
        ge=LEAST_EPSILON,
        le=MOST_EPSILON,
    )
    outliers: int = option(0, "Z", "this many points may be left out", ge=0)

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
        return self.model_dump(include={"k", "radius", "outliers"}) | self.limits

    @property
    def sizing(self) -> Sizing:
        unguided = bool(self.quotas) or self.doubling_dimension is not None
        k = self.k or CENTERS_FOR_A_RADIUS
        return CoverSizing(
            k, k + self.outliers, self.alpha, self.outliers, unguided, epsilon=self.epsilon
        )

    def details(self, result: Covering, columns: Sequence[str]) -> Iterator[str]:
        yield from super().details(result, columns)
        yield from printing.points("outlier", result.outliers, columns)

    def check(self, settings: Settings) -> None:
        super().check(settings)
        if self.epsilon and (settings.memory or settings.guide or settings.like):
            raise ValueError("--epsilon sets the size, so it takes no --memory, --guide or --like")
        if self.k is None and self.radius is None:
            raise ValueError("--k is required, or else --radius")
        if self.k and self.radius:
            raise ValueError("give only one of --k and --radius")
        if self.outliers and self.quotas:
            raise ValueError(
                "give only one of --outliers and quotas, such as --capacity or --slack"
            )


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


class FurthestProblem(DiameterProblem):
    """the point that is furthest from the nearest of some others"""

    name = "furthest"
    meaning = "greatest distance"
    starter_options: ClassVar = {"others": "centers.csv"}

    others: Location = option(..., "FILE", "the points from which distance is measured")

    def combine_fn(self, setup: Setup) -> "QueryFn":
        """Its sketch is that of the diameter, so that either can be asked of the other's."""
        from pointsketch.transforms import QueryFn

        return QueryFn(super().combine_fn(setup).create_accumulator(), self.name, **self.arguments)

    @property
    def point_files(self) -> Mapping[str, str]:
        return {"others": self.others}

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self._points)

    def details(self, result: Extreme, columns: Sequence[str]) -> Iterator[str]:
        return printing.points("point", result.points, columns)
