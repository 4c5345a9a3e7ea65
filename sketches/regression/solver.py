"""Least squares from a matrix of sums of products, in 100-digit arithmetic.

Forming sums of products squares the condition number. That costs nothing here: the sums are exact,
and the solver has digits to spare for any design that it does not call rank-deficient.
"""

import decimal
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.errors import MORE_DELETES, InputError, NoAnswerError
from pointsketch.sketches.base.notices import (
    Notice,
    Setting,
)
from pointsketch.sketches.core.frames import numbered
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.core.updates import as_matrix
from pointsketch.sketches.regression.products import BigInts

_COLLINEAR = Decimal("1e-28")
"""A column is dependent if the others explain it to 14 digits, which is within rounding."""

_SINGLE_PRECISION = Decimal("1e-6")
"""A few roundings to float32, or one to the seven digits with which such a number is printed."""

_INFLATED = Decimal("1e-6")
"""The others leave less than this share of a column's variance, so it is not just far from 0."""

_SIGNIFICANT = 4
"""A slope of so many standard errors shows that the column's last digits are real."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Regression(Result):
    """A least squares fit. `estimate` is the norm of the residuals.

    Attributes:
        coefficients: The intercept (0 if none is fitted), then one for each column.
        standard_errors: The usual ones, unless there is a ridge or no residual degree of freedom.
        r_squared: The share of the target's variation that the fit explains.

    Example:
        >>> from pointsketch.sketches import RegressionSketch
        >>> sketch = RegressionSketch(["x", "y"])
        >>> sketch.insert([[0, 1], [1, 3], [2, 5]])
        >>> sketch.regress().r_squared
        1.0
    """

    coefficients: Floats | None = None
    standard_errors: Floats | None = None
    r_squared: float | None = None

    def predict(self, points: Any) -> Floats:
        """The fitted value for each point.

        Args:
            points: An array with each column but the target, or a frame or table that has those.

        Returns:
            A number for each point.

        Raises:
            InputError: The result has no fit, a column is missing, or a point is no number.

        Example:
            >>> from pointsketch.sketches import RegressionSketch
            >>> sketch = RegressionSketch(["x", "y"])
            >>> sketch.insert([[0, 1], [1, 3], [2, 5]])
            >>> sketch.regress().predict([[10]]).tolist()
            [21.0]
        """
        if self.coefficients is None:
            raise InputError(f"this result has no fit; its status is {self.status!r}")
        rows = as_matrix(points, len(self.coefficients) - 1, self._predictors)
        return np.asarray(self.coefficients[0] + rows @ self.coefficients[1:])

    @property
    def _predictors(self) -> tuple[str, ...] | None:
        if self.coefficients is None or self._origin is None or self._origin.columns is None:
            return None
        return self._origin.columns[: len(self.coefficients) - 1]

    def _table(self) -> dict[str, Any]:
        if self.coefficients is None:
            return {"term": [], "coefficient": []}
        terms = ["intercept", *(self._predictors or numbered(len(self.coefficients) - 1))]
        errors = {} if self.standard_errors is None else {"standard_error": self.standard_errors}
        return {"term": terms, "coefficient": self.coefficients} | errors


def solve(
    sums: BigInts, unit_bits: int, names: Sequence[str], count: int, ridge: float, intercept: bool
) -> Regression:
    """Fit from the sums of products of (1, columns..., target), in units of 2^-unit_bits."""
    with decimal.localcontext(decimal.Context(prec=100)):
        gram = np.vectorize(Decimal, [object])(sums) * Decimal(2) ** -unit_bits
        fitted = range(0 if intercept else 1, len(gram) - 1)
        swept, faint = gram.copy(), []
        for j in fitted:
            swept[j, j] += Decimal(ridge if j else 0)
            if swept[j, j] < -_COLLINEAR * abs(gram[j, j]):
                raise NoAnswerError(MORE_DELETES)
            if swept[j, j] <= _COLLINEAR * abs(gram[j, j]):
                name = ("the intercept", *(f"column {name!r}" for name in names))[j]
                raise NoAnswerError(
                    f"rank-deficient: {name} is constant or a combination of those before it, or "
                    "the rows are too few; drop it, or use a ridge"
                )
            if _is_faint(gram, swept, range(fitted.start, j)):
                faint.append(j)
            _sweep(swept, j)
        coefficients = swept[:-1, -1].copy()
        coefficients[0] *= intercept
        residual = swept[-1, -1] - Decimal(ridge) * (coefficients[1:] ** 2).sum()
        if residual < -_COLLINEAR * abs(gram[-1, -1]):
            raise NoAnswerError(MORE_DELETES)
        noise_floor = _COLLINEAR**2 * gram[-1, -1]
        residual = residual if residual > noise_floor else Decimal(0)
        spread = gram[-1, -1] - (gram[0, -1] ** 2 / gram[0, 0] if intercept else 0)
        errors = None
        if not ridge and count > len(fitted):
            errors = np.zeros(len(coefficients))
            variance = residual / (count - len(fitted))
            errors[fitted] = [abs(variance * swept[j, j]).sqrt() for j in fitted]
        noise = _SIGNIFICANT**2 * residual / max(count - len(fitted), 1)
        warnings: list[str] = [
            Notice(
                "collinear-column",
                f"column {names[j - 1]!r} is a combination of those before it to about 7 digits, "
                "which is all that float32 holds, so their slopes are mostly rounding",
                "drop it, or give a ",
                Setting("ridge"),
            )
            for j in faint
            if coefficients[j] ** 2 < abs(noise * swept[j, j])
        ]
        norm = float(residual.sqrt())
        return Regression(
            count=count,
            estimate=norm,
            lower=norm,
            upper=norm,
            exact=not warnings,
            warnings=warnings,
            coefficients=coefficients.astype(float) + 0.0,
            standard_errors=errors,
            r_squared=float(1 - residual / spread) if spread > noise_floor else None,
        )


def _is_faint(gram: BigInts, swept: BigInts, before: range) -> bool:
    """Whether what the columns `before` leave of the next one could be rounding to float32."""
    j = before.stop
    variation = gram[j, j] - (gram[0, j] ** 2 / gram[0, 0] if 0 in before else 0)
    size = abs(gram[j, j]) + sum(swept[i, j] ** 2 * abs(gram[i, i]) for i in before if i)
    return bool(swept[j, j] < min(_SINGLE_PRECISION**2 * size, _INFLATED * variation))


def _sweep(matrix: BigInts, j: int) -> None:
    """The sweep operator: regress every other column on column j."""
    pivot, row = matrix[j, j], matrix[j] / matrix[j, j]
    matrix -= np.outer(matrix[j], row)
    matrix[j] = matrix[:, j] = row
    matrix[j, j] = -1 / pivot
