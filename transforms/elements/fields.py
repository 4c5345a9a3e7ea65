"""What a user's fields mean, as the transforms' arguments say it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypedDict

from pointsketch.sketches import InputError, Sketch

POINT = "point"
"""The field under which the value of the `point` function joins a row."""

_KEPT = "keep_columns", "measure_columns"


class Roles(TypedDict, total=False):
    """The keyword arguments that say how elements are read. `SketchFn` describes each."""

    op_column: str | None
    weight_column: str | None
    group_column: str | None
    position_column: str | None
    point: Callable[[Any], Any] | None
    keep_columns: str | Sequence[str] | None
    measure_columns: str | Sequence[str] | None


class ColumnsAndRoles(Roles, total=False):
    columns: str | Sequence[str] | None


@dataclass(frozen=True)
class Fields:
    columns: tuple[str, ...] = ()
    op_column: str | None = None
    weight_column: str | None = None
    group_column: str | None = None
    position_column: str | None = None
    point: Callable[[Any], Any] | None = None
    keep_columns: tuple[str, ...] = ()
    measure_columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> Self:
        """Take its arguments out of `arguments`, and check them."""
        given = {each.name: arguments.pop(each.name, None) for each in fields(cls)}
        columns, point = names_in("columns", given.pop("columns")), given.pop("point")
        given |= {n: names_in(n, given[n]) for n in _KEPT}
        for argument, name in given.items():
            if argument not in _KEPT and not isinstance(name, str | None):
                raise InputError(f"{argument} is the name of a field, not {name!r:.80}")
        if point is not None and not callable(point):
            raise InputError(f"point is a function from an element to its point, not {point!r:.80}")
        if point and columns:
            raise InputError("give columns or point, not both")
        return cls(columns, point=point, **given)

    @property
    def roles(self) -> tuple[str, ...]:
        """The fields that are named, but for the coordinates."""
        named = self.op_column, self.weight_column, self.group_column, self.position_column
        return (*filter(None, named), *self.keep_columns, *self.measure_columns)

    def kept_in(self, like: Sketch[Any]) -> Sketch[Any]:
        """A sketch like that one, which keeps the fields that are named for it."""
        named, own = (
            (self.keep_columns, self.measure_columns),
            (like.kept_columns, like.measure_columns),
        )
        if not any(named) or named == own:
            return like
        if any(own):
            raise InputError(f"this sketch keeps {', '.join(own[0] + own[1])} already")
        if not hasattr(like, "keeping"):
            raise InputError(f"a {like.kind} sketch cannot keep columns")
        keeping: Sketch[Any] = like.keeping(*named)
        return keeping

    def display_data(self) -> dict[str, str]:
        shown = {name: value for name, value in vars(self).items() if isinstance(value, str)}
        if self.point:
            shown["point"] = getattr(self.point, "__name__", type(self.point).__name__)
        return shown | {n: ", ".join(v) for n, v in vars(self).items() if v and type(v) is tuple}


def names_in(argument: str, value: Any) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not hasattr(names, "__iter__") or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} is a field's name or a list of them, not {value!r:.80}")
    return tuple(names)
