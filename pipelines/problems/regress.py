"""regress."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.problems import printing
from pointsketch.pipelines.problems.base import IMPROVING, Problem, Setup
from pointsketch.sketches import InputError, Regression, Sketch
from pointsketch.sketches.toolkit import MAX_COORDINATE
from pointsketch.transforms.rows import Intake, numbered
from pointsketch.transforms.toolkit import Distances, Labeller, labeller_of

if TYPE_CHECKING:
    from pointsketch.transforms import QueryFn

_HEADROOM = 16
"""An improving sketch takes values this many times the largest that the job has seen."""


class RegressProblem(Problem):
    """least squares of one column on the others"""

    name = "regress"
    meaning = "residual norm"
    result_type = Regression
    on_grid = False

    target: str | None = option(
        None, "COLUMN", "the column to predict; required unless the input is a sketch"
    )
    ridge: float = option(
        0.0, "L", "add L times the sum of the squared slopes to the objective", ge=0
    )
    no_intercept: bool = option(False, "", "fit through the origin")
    improving: bool = option(False, "", IMPROVING)

    def combine_fn(self, setup: Setup) -> "QueryFn":
        from pointsketch.transforms import ImprovingRegressFn, RegressFn

        names = (*setup.columns, *self.intake.own_numbers)
        if not self.improving:
            return RegressFn(names, **self.arguments)
        magnitudes = [min(_HEADROOM * setup.magnitudes[name], MAX_COORDINATE) for name in names]
        return ImprovingRegressFn(names, magnitudes, **self.arguments, seed=setup.seed)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"ridge": self.ridge, "intercept": not self.no_intercept}

    def details(self, result: Regression, columns: Sequence[str]) -> Iterator[str]:
        if result.coefficients is None:
            return
        terms = ["intercept", *(columns or numbered(len(result.coefficients) - 1))]
        rows = [["term", "coefficient", "standard error"]]
        for j, term in enumerate(terms):
            error = None if result.standard_errors is None else result.standard_errors[j]
            rows.append([term, f"{result.coefficients[j]:.10g}", printing.number(error)])
        yield from printing.aligned(rows, left=1)
        yield f"R² {printing.number(result.r_squared)}"

    def accepts(self, sketch: Sketch[Any]) -> bool:
        if self.target and sketch.columns and sketch.columns[-1] != self.target:
            return False
        return super().accepts(sketch)

    @property
    def intake(self) -> Intake:
        if self.target is None:
            raise InputError("--target is required")
        return Intake(target=self.target, positioned=self.positioned)

    def coordinates_of(self, sketch: Sketch[Any]) -> tuple[str, ...] | None:
        return sketch.columns and sketch.columns[:-1]

    def labeller(self, result: Regression, space: Distances) -> Labeller | None:
        return labeller_of(result, space, Intake(target=self.target))
