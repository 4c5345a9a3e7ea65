"""kcenter and diameter."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import field_validator

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.config.units import Names
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.pipelines.rows.batch import POINTS, Batch
from pointsketch.sketches import Covering, Extreme, InputError, KCenterSketch, Sketch, Updates
from pointsketch.sketches.core.limits import MAX_K

if TYPE_CHECKING:
    from pointsketch.pipelines.config.job import Job


class _CoverProblem(Problem):
    alpha: float = option(
        4.0, "A", "the approximation factor that sets the reduced dimension; default: 4", ge=1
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

    def accepts(self, sketch: Sketch[Any]) -> bool:
        return isinstance(sketch, KCenterSketch)

    def _sketch(self, setup: Setup, **sizes: Any) -> KCenterSketch:
        return KCenterSketch(
            setup.grid,
            alpha=self.alpha,
            doubling_dimension=self.doubling_dimension,
            memory=setup.memory,
            seed=setup.seed,
            **sizes,
        )


class KCenter(_CoverProblem):
    """k centers that leave every point within a small radius"""

    name: ClassVar[str] = "kcenter"

    k: int = option(..., "K", "the number of centers", ge=1, le=MAX_K)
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

    @property
    def own_labels(self) -> Mapping[str, Sequence[str] | None]:
        return {self.group_column: self.groups} if self.group_column else {}

    def check(self, job: "Job") -> None:
        if bool(self.outliers) + (self.capacity is not None) + (self.slack is not None) > 1:
            raise ValueError("give only one of --outliers, --capacity and --slack")
        if self.group_column and self.slack is None:
            raise ValueError("--group-column needs --slack")
        if self.groups and not self.group_column:
            raise ValueError("--groups needs --group-column")

    def sketch(self, setup: Setup) -> Sketch[Any]:
        if self.slack is not None and not self.group_column:
            raise InputError("--slack needs --group-column")
        groups = setup.labels[self.group_column] if self.group_column else None
        constrained = self.capacity is not None
        return self._sketch(
            setup, k=self.k, outliers=self.outliers, constrained=constrained, groups=groups
        )

    def updates(self, batch: Batch) -> Updates:
        groups = batch.arrays["label", self.group_column] if self.group_column else None
        return Updates(batch.arrays[POINTS], batch.weights, groups)

    def solve(self, sketch: KCenterSketch) -> Covering:
        return sketch.kcenter(
            self.k, outliers=self.outliers, capacity=self.capacity, slack=self.slack
        )


class Diameter(_CoverProblem):
    """the two points that are furthest apart"""

    name: ClassVar[str] = "diameter"

    def sketch(self, setup: Setup) -> Sketch[Any]:
        return self._sketch(setup)

    def solve(self, sketch: KCenterSketch) -> Extreme:
        return sketch.diameter()
