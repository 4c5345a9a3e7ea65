"""What a query returns."""

import math
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pointsketch.sketches.base.notices import Notice, as_notice
from pointsketch.sketches.core import display

if TYPE_CHECKING:
    import pandas as pd

OK = "ok"
EMPTY = "empty"

_ASIDE = "aside"
"""Marks a field that is no part of `as_dict`, nor of a comparison."""


@dataclass(frozen=True)
class Origin:
    """What a result must know of its sketch, which it no longer has, to read points as that did."""

    columns: tuple[str, ...] | None = None
    scale: tuple[float, ...] | None = None
    metric: str | None = None
    missing: tuple[float, ...] | None = None
    weight_step: float | None = None
    spreads: tuple[float, ...] | None = None
    """Each cluster's standard deviation along its longest axis."""


@dataclass(frozen=True, eq=False)
class Plain:
    """A frozen dataclass that may hold arrays, and is compared and saved as plain values."""

    def as_dict(self) -> dict[str, Any]:
        """The fields as plain values that JSON can hold.

        Returns:
            A dict by field name, in which arrays are lists.

        Example:
            >>> Result(count=3).as_dict()["count"]
            3
        """
        names = (each.name for each in fields(self) if _ASIDE not in each.metadata)
        return {name: _plain(getattr(self, name)) for name in names}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.as_dict() == other.as_dict()


class Qualified(Plain):
    """What may come with warnings, whose codes are then part of `as_dict`."""

    warnings: list[str]

    @property
    def warning_codes(self) -> list[str]:
        """The code of each of `warnings`, which stays the same from release to release."""
        return [as_notice(warning).code for warning in self.warnings]

    def as_dict(self) -> dict[str, Any]:
        """The fields and `warning_codes`, as plain values that JSON can hold.

        Returns:
            A dict by field name, in which arrays are lists.

        Example:
            >>> Result(count=3).as_dict()["warning_codes"]
            []
        """
        return super().as_dict() | {"warning_codes": self.warning_codes}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Qualified):
    """The answer to a query, or in `status` the reason why there is none.

    Attributes:
        count: The exact net number of points; or, if weights are fractions, their sum rounded up.
        estimate: The answer's value. There is none unless `status` is "ok".
        lower: With `upper`, a 95% interval around `estimate`, unless a subclass says otherwise.
        upper: The interval's other end.
        exact: Whether every live point was recovered, and no warning casts doubt on the answer.
        error_bound: The relative error that an improving sketch has reached, at 95% confidence.
        status: "ok", "empty", or the reason why there is no answer.
        warnings: Reasons to doubt this answer, each a `Notice`. Usually there are none.
        advice: A `Notice` for each column that may not mean what it was taken to.
        sample_size: How many distinct points the answer rests on, if it comes from a sample.
        cluster_ids: From `TrackClusters`: for each center, a number that stays with its cluster.

    Example:
        >>> from pointsketch.sketches import F2Sketch
        >>> sketch = F2Sketch()
        >>> sketch.insert(["a", "b", "a"])
        >>> result = sketch.f2()
        >>> result.status, result.estimate, result.warnings
        ('ok', 5.0, [])
    """

    count: int
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    exact: bool = False
    error_bound: float | None = None
    status: str = OK
    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    sample_size: int | None = None
    cluster_ids: tuple[int, ...] | None = field(default=None, repr=False, metadata={_ASIDE: True})
    _origin: Origin | None = field(default=None, repr=False, metadata={_ASIDE: True})

    @property
    def advice_codes(self) -> list[str]:
        """The code of each piece of `advice`."""
        return [as_notice(advice).code for advice in self.advice]

    def as_dict(self) -> dict[str, Any]:
        """The fields, `warning_codes` and `advice_codes`, as plain values that JSON can hold.

        Returns:
            A dict by field name, in which arrays are lists.

        Example:
            >>> Result(count=3).as_dict()["count"]
            3
        """
        return super().as_dict() | {"advice_codes": self.advice_codes}

    def to_frame(self) -> "pd.DataFrame":
        """The result as a pandas frame, with a row for each center, point or coefficient.

        A center's row has its `size`, `radius`, means, categories and examples, and then its
        coordinates, of which a vector stays one column. A result that is one number has one row.

        Returns:
            A new frame, whose index is the label that `predict` gives.

        Raises:
            ImportError: pandas is not installed.

        Example:
            >>> from pointsketch.sketches import KMeansSketch
            >>> sketch = KMeansSketch(k=2, columns=["price"])
            >>> sketch.insert([[0], [2], [90]])
            >>> sketch.kmeans(k=2).to_frame()[["size", "price"]]
               size  price
            0   2.0    1.0
            1   1.0   90.0
        """
        import pandas as pd  # which nothing else needs

        return pd.DataFrame(self._table())

    def __repr__(self) -> str:
        values = ((each.name, getattr(self, each.name)) for each in fields(self) if each.repr)
        shown = (
            f"{name}={display.brief(value)}"
            for name, value in values
            if value is not None and not (isinstance(value, list) and not value)
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        summary = f"{type(self).__name__} of {self.count:,} points: {self.status}"
        if self.estimate is not None:
            ends = f"{display.number(self.lower)} to {display.number(self.upper)}"
            summary += f", {display.number(self.estimate)} ({'exact' if self.exact else ends})"
        doubts = (f"warning: {notice}" for notice in (*self.warnings, *self.advice))
        return display.as_html([summary, *doubts], self._table())

    def _table(self) -> dict[str, Any]:
        """The columns of `to_frame`."""
        return {name: [getattr(self, name)] for name in ("count", "estimate", "lower", "upper")}

    def _weighed(self) -> dict[str, int]:
        """The fields that grow with the weights, each with the power of its growth."""
        return {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a result that an earlier release pickled the defaults of the fields it lacks."""
        for each in fields(self):
            if each.default_factory is not MISSING:
                vars(self)[each.name] = each.default_factory()
        vars(self).update(state)


R = TypeVar("R", bound=Result)


def in_weights(result: R, step: float | None) -> R:
    """A result whose weights were counted in such steps, in the weights' own units."""
    if step is None:
        return result
    values = ((name, getattr(result, name), power) for name, power in result._weighed().items())
    scaled = {name: value * step**power for name, value, power in values if value is not None}
    return replace(result, count=math.ceil(round(result.count * step, 9)), **scaled)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Notice):
        return str(value)
    if isinstance(value, Plain):
        return value.as_dict()
    return value
