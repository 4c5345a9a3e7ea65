"""The sketch for least squares on whole rows: exact sums of products."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.errors import MORE_DELETES, BadRowsError, InputError, NoAnswerError
from pointsketch.sketches.base.limits import MAX_WEIGHT, at_least, whole
from pointsketch.sketches.core.grid import unusable
from pointsketch.sketches.core.results import EMPTY
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.updates import Updates, as_weights, refuse_masked, total
from pointsketch.sketches.regression import products, solver
from pointsketch.sketches.regression.design import DesignSpec
from pointsketch.sketches.regression.products import BigInts
from pointsketch.sketches.regression.solver import Regression
from pointsketch.sketches.tables.store import Shapes

MAX_COLUMNS = 256

_PENDING_ROWS = 256
_NUMBER = struct.Struct("<HH")  # the number of trailing zero bits, and of bytes that follow
_MOST_BITS = 4400


@dataclass(frozen=True, kw_only=True)
class RegressionSpec(DesignSpec):
    def __post_init__(self) -> None:
        super().__post_init__()
        whole("the number of columns", self.dimension, 1, MAX_COLUMNS)

    def shapes(self) -> Shapes:
        return {}


class RegressionSketch(Sketch[RegressionSpec], kind="regression", spec=RegressionSpec):
    """Least squares under inserts and deletes, with no approximation at all.

    Every value keeps its full double precision, whatever the scale of the others. Weights may
    be fractions. They are frequencies: `count` is their sum, rounded up, and the standard errors
    are those of so many rows.

    Args:
        columns: The number of values in a row, or their names. The last one is the target.

    Raises:
        InputError: There are more than 256 columns, or two have one name.

    Example:
        >>> sketch = RegressionSketch(["x", "y"])
        >>> sketch.insert([[0, 1], [1, 3], [2, 5], [1e15, 0]])
        >>> sketch.delete([1e15, 0])
        >>> sketch.regress().coefficients.tolist()
        [1.0, 2.0]
    """

    def __init__(self, columns: int | Sequence[str]) -> None:
        super().__init__(RegressionSpec(seed=0, **DesignSpec.named(columns, MAX_COLUMNS)))

    def _start(self, spec: Any) -> None:
        super()._start(spec)
        self._sums: BigInts | int = 0
        self._pending: list[tuple[Floats, Floats]] = []

    @property
    def nbytes(self) -> int:
        return np.size(self._sums) * 350 + sum(rows.nbytes for rows, _ in self._pending)

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self._spec.columns

    def regress(self, *, ridge: float = 0.0, intercept: bool = True) -> Regression:
        """The coefficients that minimize ‖residuals‖² + ridge · ‖slopes‖².

        Args:
            ridge: The penalty on the slopes' squared norm.
            intercept: Whether to fit one.

        Returns:
            The fit. If a column depends on the others, `status` names it.

        Raises:
            InputError: The ridge is negative.

        Example:
            >>> sketch = RegressionSketch(["x", "y"])
            >>> sketch.insert([[1, 2], [2, 4]])
            >>> sketch.regress(intercept=False).coefficients.tolist()
            [0.0, 2.0]
        """
        ridge = at_least("ridge", ridge, 0)

        def solve() -> Regression:
            sums, unit_bits = self._settled(), 2 * products.FRACTION_BITS
            if not self.count:
                raise NoAnswerError(MORE_DELETES if sums.any() else EMPTY)
            return solver.solve(sums, unit_bits, self._spec.names, self.count, ridge, intercept)

        return self._answer(Regression, solve)

    def delete(
        self,
        points: Any,
        weights: Any = 1,
        *,
        groups: Any = None,
        positions: Any = None,
        kept: Any = None,
    ) -> None:
        opposite = -_as_real_weights(weights, np.size(weights)).reshape(np.shape(weights))
        self.update(Updates(points, opposite, groups, positions, kept))

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return unusable(self._spec.matrix(updates.points), self._spec.columns)

    def _update(self, updates: Updates) -> None:
        rows = self._spec.matrix(updates.points)
        if reasons := unusable(rows, self._spec.columns):
            raise BadRowsError(reasons)
        weights = _as_real_weights(updates.weights, len(rows))
        self._pending.append((np.vstack([np.ones(len(rows)), rows.T]), weights))
        is_whole = (weights == np.trunc(weights)).all()
        if is_whole:
            self._count += total(weights.astype(np.int64))
        if not is_whole or max(len(rows), len(self._pending)) >= _PENDING_ROWS:
            self._count = _count_in(self._settled())

    def _merge(self, other: Self, sign: int) -> None:
        super()._merge(other, sign)
        self._sums = self._sums + sign * other._settled()
        self._count = _count_in(self._settled())

    def _settled(self) -> BigInts:
        """The sums of products of (1, columns...), with the pending rows added."""
        if self._pending:
            columns, weights = zip(*self._pending, strict=True)
            added = products.weighted_gram(np.hstack(columns), np.concatenate(weights))
            self._sums = self._sums + added
            self._pending = []
        return np.zeros((self._spec.dimension + 1,) * 2, object) + self._sums

    def _sections(self, canonical: bool) -> dict[str, bytes]:
        sums = self._settled()
        numbers: Any = sums[np.triu_indices(len(sums))] if sums.any() else []
        return {"sums": b"".join(map(_number_to_bytes, numbers))}

    def _restore(self, sections: dict[str, memoryview]) -> None:
        data, sums = sections.pop("sums", memoryview(b"")), self._settled()
        if sections:
            raise InputError(f"it has an unknown section {min(sections)!r}")
        for i, j in zip(*np.triu_indices(len(sums) if data else 0), strict=True):
            sums[i, j], data = _number_from_bytes(data)
            sums[j, i] = sums[i, j]
        if data or _count_in(sums) != self._count:
            raise InputError("its sums do not match its header")
        self._sums = sums


def _count_in(sums: BigInts) -> int:
    """The sum of the weights, rounded up."""
    return -int(-sums[0, 0] >> 2 * products.FRACTION_BITS)


def _as_real_weights(weights: Any, rows: int) -> Floats:
    """The checked weight of each of `rows` rows."""
    refuse_masked("weight", weights)
    given = np.asarray(weights)
    if given.dtype.kind != "f" or given.shape not in ((), (rows,)):
        return as_weights(weights, rows).astype(np.float64)
    given = np.broadcast_to(given, rows).astype(np.float64)
    if (bad := np.flatnonzero(~(np.abs(given) <= MAX_WEIGHT))).size:
        wanted = f"a number from {-MAX_WEIGHT:,} to {MAX_WEIGHT:,}"
        raise BadRowsError({int(row): f"weight {given[row]} is not {wanted}" for row in bad})
    return given


def _number_to_bytes(number: int) -> bytes:
    zeros = max((number & -number).bit_length() - 1, 0)
    size = (number >> zeros).bit_length() // 8 + 1
    return _NUMBER.pack(zeros, size) + (number >> zeros).to_bytes(size, "little", signed=True)


def _number_from_bytes(data: memoryview) -> tuple[int, memoryview]:
    zeros, size = _NUMBER.unpack_from(data) if len(data) >= _NUMBER.size else (0, 1)
    end = _NUMBER.size + size
    if end > len(data) or zeros + 8 * size > _MOST_BITS:
        raise InputError("its sums do not match its header")
    return int.from_bytes(data[_NUMBER.size : end], "little", signed=True) << zeros, data[end:]
