"""What a query returns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

OK = "ok"
EMPTY = "empty"


@dataclass(frozen=True, eq=False)
class Plain:
    """A frozen dataclass that may hold arrays, and is compared and saved as plain values."""

    def as_dict(self) -> dict[str, Any]:
        """The fields as plain values that JSON can hold."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.as_dict() == other.as_dict()


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Plain):
    """The answer to a query, or in `status` the reason why there is none.

    `count` is the exact net number of points. `lower` and `upper` are a 95% interval around
    `estimate`, unless a subclass says otherwise. `exact` tells whether every live point was
    recovered. `status` is "ok", "empty" or a reason; unless it is "ok", there is no estimate.
    `error_bound` is the relative error that an improving sketch has reached, at 95% confidence.
    """

    count: int
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    exact: bool = False
    error_bound: float | None = None
    status: str = OK


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Plain):
        return value.as_dict()
    return value
