"""regress."""

from typing import Any, ClassVar

import numpy as np

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.problems.base import IMPROVING, Problem, Setup
from pointsketch.pipelines.rows.batch import POINTS, Batch
from pointsketch.sketches import (
    InputError,
    Regression,
    RegressionSketch,
    SignSketch,
    Sketch,
    Updates,
)

_HEADROOM = 16


class Regress(Problem):
    """least squares of one column on the others"""

    name: ClassVar[str] = "regress"
    on_grid: ClassVar[bool] = False

    target: str | None = option(
        None, "COLUMN", "the column to predict; required unless the input is a sketch"
    )
    ridge: float = option(
        0.0, "L", "add L times the sum of the squared slopes to the objective", ge=0
    )
    no_intercept: bool = option(False, "", "fit through the origin")
    improving: bool = option(False, "", IMPROVING)

    @property
    def own_numbers(self) -> tuple[str, ...]:
        if self.target is None:
            raise InputError("--target is required")
        return (self.target,)

    @property
    def needs_magnitudes(self) -> bool:
        return self.improving

    def sketch(self, setup: Setup) -> Sketch[Any]:
        names = (*setup.columns, *self.own_numbers)
        if not self.improving:
            return RegressionSketch(names)
        assert setup.magnitudes is not None
        chosen = [
            *range(len(setup.columns)),
            len(setup.columns) + setup.own_numbers.index(names[-1]),
        ]
        return SignSketch(
            names, np.minimum(_HEADROOM * setup.magnitudes[chosen], 1e100), seed=setup.seed
        )

    def accepts(self, sketch: Sketch[Any]) -> bool:
        if not isinstance(sketch, RegressionSketch | SignSketch):
            return False
        return not (self.target and sketch.columns) or sketch.columns[-1:] == (self.target,)

    def updates(self, batch: Batch) -> Updates:
        rows = np.vstack([batch.arrays[POINTS].T, batch.arrays["number", self.target]]).T
        return Updates(rows, batch.weights, positions=self._positions(batch))

    def solve(self, sketch: RegressionSketch | SignSketch) -> Regression:
        return sketch.regress(ridge=self.ridge, intercept=not self.no_intercept)
