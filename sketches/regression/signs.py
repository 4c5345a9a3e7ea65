"""The block-diagonal sign sketch SA: Algorithm 3 of "Asymptotically exact streaming algorithms".

Block i of the rows of A is multiplied by its own random sign matrix, with more rows than the last
block's. Here that matrix is sparse, with `_COPIES` entries in each column, which leaves the mean
and variance of the paper's dense one: E‖AᵀSᵀSB − AᵀB‖² ≤ Σ 2‖Aᵢ‖²‖Bᵢ‖²/mᵢ in Frobenius norms.
Every stated bound is Chebyshev's inequality on that sum, with the norms read off the sketch.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import BadRowsError, InputError, NoAnswerError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import at_least, whole
from pointsketch.sketches.core import blocks, checks
from pointsketch.sketches.core.grid import MAX_COORDINATE
from pointsketch.sketches.core.results import EMPTY, Result
from pointsketch.sketches.core.sketch import R, Sketch
from pointsketch.sketches.core.updates import Entries, Updates, as_integers, as_matrix, as_weights
from pointsketch.sketches.regression import doubts, products, solver
from pointsketch.sketches.regression.design import DesignSpec
from pointsketch.sketches.regression.solver import Regression
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.hashing import below, mix, salts
from pointsketch.sketches.tables.store import Shapes

MAX_COLUMNS = 512

_VALUE_BITS = 40
_COPIES = 4
_FIRST_BLOCK = 1024
_BLOCKS = 32
_CHEBYSHEV_95 = math.sqrt(20)
_MOST_COUNTERS = 2**26


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Approximation(Result):
    """An approximate matrix and its `error_bound`. It has no `estimate`.

    Attributes:
        matrix: The embedding, or the product.

    Example:
        >>> sketch = SignSketch(["x", "y"], magnitudes=10)
        >>> sketch.insert([[0, 1], [1, 3], [2, 5]], positions=[0, 1, 2])
        >>> sketch.embedding().matrix.shape
        (2, 2)
    """

    matrix: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class SignSpec(DesignSpec):
    """Column j holds values up to 2^exponents[j]. Block i of S has `heights[i]` rows."""

    exponents: tuple[int, ...]
    first_block: int
    heights: tuple[int, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(
            "the number of exponents", len(self.exponents), max(self.dimension, 1), self.dimension
        )
        whole("first_block", self.first_block, 1, 2**40)
        whole("blocks", len(self.heights), 1, 64)
        for exponent in self.exponents:
            whole("exponents", exponent, -340, 340)
        for height in self.heights:
            whole("heights", height, _COPIES, 2**28)

    def shapes(self) -> Shapes:
        return {f"block {i}": (m, 1 + self.dimension) for i, m in enumerate(self.heights)}

    @cached_property
    def steps(self) -> Floats:
        """The unit in which each column is held."""
        return np.asarray(2.0 ** (np.array(self.exponents) - _VALUE_BITS))


class SignSketch(Sketch[SignSpec], kind="signs", spec=SignSpec):
    """A sketch of a tall matrix whose error vanishes as rows are added.

    Feed it whole rows, each with its own position, or `Entries`, each entry at most once
    (Corollary 28). A row counts once its last column's entry has come.

    Args:
        columns: Their number, or their names.
        magnitudes: A bound on the absolute values of all columns, or of each. 40 bits are kept
            below it.
        height: Make S a single block of this many rows, so that the error stays flat.
        seed: Its randomness. Only sketches of one seed add up.

    Raises:
        InputError: There are more than 512 columns, or a magnitude is not finite.

    Example:
        >>> sketch = SignSketch(["x", "y"], magnitudes=10)
        >>> sketch.insert([[0, 1], [1, 3], [2, 5]], positions=[0, 1, 2])
        >>> sketch.count
        3
    """

    def __init__(
        self,
        columns: int | Sequence[str],
        magnitudes: ArrayLike,
        *,
        height: int | None = None,
        seed: int = 0,
    ) -> None:
        design = DesignSpec.named(columns, MAX_COLUMNS)
        width, bounds = design["dimension"] + 1, np.asarray(magnitudes, np.float64)
        if bounds.shape not in ((), (width - 1,)) or not (np.abs(bounds) <= MAX_COORDINATE).all():
            raise InputError("magnitudes needs one finite number, or one for each column")
        exponents = np.broadcast_to(np.frexp(bounds)[1].clip(min=-340), width - 1).tolist()
        growing = [4 * max(width, 4) * (i + 4) ** 2 for i in range(_BLOCKS)]
        heights = (
            growing if height is None else [whole("height", height, 2 * width + _COPIES, 2**24)]
        )
        heights = [min(m, _MOST_COUNTERS // width) // _COPIES * _COPIES for m in heights]
        spec = SignSpec(
            seed=seed,
            **design,
            exponents=tuple(exponents),
            first_block=_FIRST_BLOCK,
            heights=tuple(heights),
        )
        super().__init__(spec)

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self._spec.columns

    def update(self, updates: Updates | Entries) -> None:
        if isinstance(updates, Entries):
            self._add_entries(updates)
        else:
            super().update(updates)

    def screen(self, updates: Updates) -> Mapping[int, str]:
        rows = self._spec.matrix(updates.points)
        repeated = np.flatnonzero(as_weights(updates.weights, len(rows)) > 1).tolist()
        return {
            **self._too_large(rows, np.arange(rows.shape[1])[None]),
            **dict.fromkeys(repeated, "a row of an improving regression cannot have a weight"),
            **blocks.deletes_in(updates, len(rows)),
        }

    def regress(self, *, ridge: float = 0.0, intercept: bool = True) -> Regression:
        """Regress the last column on the others (Theorem 27).

        Args:
            ridge: The penalty on the slopes' squared norm.
            intercept: Whether to fit one.

        Returns:
            The fit. `error_bound` is how far the coefficients' true residual norm may exceed the
            least possible, as a share of it.

        Raises:
            InputError: The ridge is negative.

        Example:
            >>> sketch = SignSketch(["x", "y"], magnitudes=10)
            >>> sketch.insert([[0, 1], [1, 3], [2, 5]], positions=[0, 1, 2])
            >>> sketch.regress().coefficients.round(6).tolist()
            [1.0, 2.0]
        """
        ridge = at_least("ridge", ridge, 0)
        return self._answer(Regression, lambda: self._regress(ridge, intercept))

    def embedding(self) -> Approximation:
        """A small matrix that keeps the length of every combination of the columns (Lemma 22).

        Returns:
            A square R with ‖Rx‖² within 1 ± `error_bound` times ‖Ax‖², for every x.

        Example:
            >>> sketch = SignSketch(["x", "y"], magnitudes=10)
            >>> sketch.insert([[0, 1], [1, 3], [2, 5]], positions=[0, 1, 2])
            >>> sketch.embedding().error_bound < 1
            True
        """

        def solve() -> Approximation:
            parts = [part[:, 1:] for part in self._parts()]
            bases = _orthonormal(parts)
            matrix = np.linalg.qr(np.vstack(parts)).R
            bound = _error(bases, bases)
            return self._checked(Approximation(count=self.count, matrix=matrix, error_bound=bound))

        return self._answer(Approximation, solve)

    def product(self, split: int) -> Approximation:
        """AᵀB, for A the first `split` columns and B the rest (Lemma 26).

        Args:
            split: The number of columns of A.

        Returns:
            The product. Its error in the Frobenius norm is at most `error_bound` · ‖A‖ · ‖B‖.

        Raises:
            InputError: A or B would have no column.

        Example:
            >>> sketch = SignSketch(["x", "y"], magnitudes=10)
            >>> sketch.insert([[0, 1], [1, 3], [2, 5]], positions=[0, 1, 2])
            >>> sketch.product(1).matrix.round().tolist()
            [[13.0]]
        """
        split = whole("split", split, 1, self._spec.dimension - 1)

        def solve() -> Approximation:
            parts = self._parts()
            left, right = [p[:, 1 : 1 + split] for p in parts], [p[:, 1 + split :] for p in parts]
            a, b = np.vstack(left), np.vstack(right)
            bound = _error(left, right) / (float(np.linalg.norm(a) * np.linalg.norm(b)) or 1.0)
            return self._checked(Approximation(count=self.count, matrix=a.T @ b, error_bound=bound))

        return self._answer(Approximation, solve)

    @property
    def extras(self) -> tuple[str, ...]:
        return ("positions",)

    def _update(self, updates: Updates) -> None:
        if reasons := self.screen(updates):
            raise BadRowsError(reasons)
        rows = self._spec.matrix(updates.points)
        kept = as_weights(updates.weights, len(rows)) == 1
        values = np.ones((len(rows), 1 + rows.shape[1]), np.int64)
        values[:, 1:] = np.rint(rows / self._spec.steps)
        positions = blocks.positions_of(updates, len(rows))[kept]
        self._add(positions, np.zeros_like(positions), values[kept])
        self._count += len(positions)

    def _add_entries(self, entries: Entries) -> None:
        values, last = as_matrix(entries.values, 1), self._spec.dimension - 1
        positions = as_integers("position", entries.positions, len(values), 0, blocks.MAX_POSITION)
        columns = as_integers("column", entries.columns, len(values), 0, last)
        if reasons := self._too_large(values, columns[:, None]):
            raise BadRowsError(reasons)
        self._add(
            positions,
            columns + 1,
            np.rint(values / self._spec.steps[columns, None]).astype(np.int64),
        )
        whole_rows = positions[columns == last]
        self._add(whole_rows, np.zeros_like(whole_rows), np.ones((len(whole_rows), 1), np.int64))
        self._count += len(whole_rows)

    def _too_large(self, values: Floats, columns: Ints) -> dict[int, str]:
        limits, columns = self._spec.steps * 2**_VALUE_BITS, np.broadcast_to(columns, values.shape)
        return {
            int(i): f"column {self._spec.names[columns[i, j]]!r}: {values[i, j]:.12g} "
            f"is not a number within ±{limits[columns[i, j]]:g}"
            for i, j in np.argwhere(~(np.abs(values) <= limits[columns]))
        }

    def _add(self, positions: Ints, first_columns: Ints, values: Ints) -> None:
        spec = self._spec
        places = blocks.block_of(positions, spec.first_block, len(spec.heights))
        for i in np.flatnonzero(np.bincount(places)):
            mine = places == i
            table, randomness = self._tables[f"block {i}"], salts(spec.seed, "signs", _COPIES)
            _multiply(table, positions[mine], first_columns[mine], values[mine], randomness)

    def _merge(self, other: Self, sign: int) -> None:
        if sign < 0:
            raise InputError(blocks.NO_DELETES)
        super()._merge(other, sign)

    def _parts(self) -> list[Floats]:
        """Each block's Sᵢ·(1, Aᵢ)."""
        steps = np.append(1.0, self._spec.steps) / math.sqrt(_COPIES)
        names = (f"block {i}" for i in range(len(self._spec.heights)))
        tables = (self._tables[name] for name in names if name in self._tables)
        if not (parts := [field.signed(table) * steps for table in tables if table.any()]):
            raise NoAnswerError(EMPTY)
        return parts

    def _regress(self, ridge: float, intercept: bool) -> Regression:
        parts = self._parts()
        stacked = np.vstack(parts)
        sums = products.gram(stacked.T, np.ones(len(stacked), np.int64))
        fit = solver.solve(
            sums, 2 * products.FRACTION_BITS, self._spec.names, self.count, ridge, intercept
        )
        assert fit.coefficients is not None
        assert fit.estimate is not None
        residuals = [
            part @ np.append(-fit.coefficients, 1) / (fit.estimate or 1.0) for part in parts
        ]
        bases = _orthonormal([part[:, 0 if intercept else 1 : -1] for part in parts])
        excess, noise = _error(bases, residuals), _error(residuals, residuals)
        steps = self._spec.steps
        per_row = float(np.abs(np.append(fit.coefficients[1:], 1)) @ steps) / 2
        rounding = math.sqrt(self.count) * per_row
        warnings = doubts.drowned_residuals(stacked, fit.estimate, rounding, steps[-1])
        fit = replace(
            fit,
            lower=max(fit.estimate / math.sqrt(1 + noise) - rounding, 0.0),
            upper=fit.estimate * math.sqrt(1 + noise + 2 * excess**2) + rounding,
            exact=False,
            error_bound=math.hypot(1, excess) - 1,
            standard_errors=None,
        )
        return checks.warned(self._checked(fit), warnings)

    def _checked(self, result: R) -> R:
        parts, spec = self._parts(), self._spec
        warnings = doubts.shared_positions(parts, self.count)
        warnings += doubts.coarse_columns(parts, self.count, spec.steps, spec.names)
        return checks.warned(result, warnings)


def _orthonormal(parts: list[Floats]) -> list[Floats]:
    """The blocks of an orthonormal basis for the columns of the stacked `parts`."""
    basis = np.linalg.qr(np.vstack(parts))[0]
    return np.split(basis, np.cumsum([len(part) for part in parts[:-1]], dtype=int))


def _error(left: list[Floats], right: list[Floats]) -> float:
    """A bound at 95% on ‖AᵀSᵀSB − AᵀB‖, from the blocks of SA and SB."""
    variances = (2 * np.sum(a**2) * np.sum(b**2) / len(a) for a, b in zip(left, right, strict=True))
    return _CHEBYSHEV_95 * math.sqrt(sum(variances))


@kernel
def _multiply(table: Ints, positions: Ints, first_columns: Ints, values: Ints, salts: Ints) -> None:
    """Add each run of values, with random signs, to one row in each quarter of the table."""
    height = len(table) // _COPIES
    for copy in range(_COPIES):
        for i in range(len(positions)):
            hashed = mix(mix(positions[i]) ^ salts[copy])
            row, sign = (
                table[copy * height + below(hashed, height), first_columns[i] :],
                (hashed & 2) - 1,
            )
            for j in range(values.shape[1]):
                row[j] = field.add(row[j], field.to_residue(sign * values[i, j]))
