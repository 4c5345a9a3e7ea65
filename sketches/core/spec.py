"""Everything about a sketch that is fixed before the first update."""

import hashlib
import json
import math
import reprlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, Self, get_args, get_type_hints

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import MAX_SEED, whole
from pointsketch.sketches.tables.store import Shapes

_ADDED_LATER = "added later"


def added_later(default: Any) -> Any:
    """A field that released specs lack. While it has its default, a spec's text leaves it out."""
    return field(default=default, metadata={_ADDED_LATER: True})


@dataclass(frozen=True, kw_only=True)
class Spec(ABC):
    """The seed and the geometry of every table, so a file never depends on a release's defaults.

    Fields are numbers, text, None, tuples and frozen dataclasses of those. A spec may come from a
    stranger's file, so `__post_init__` checks whatever a kernel relies on.
    """

    seed: int

    def __post_init__(self) -> None:
        whole("seed", self.seed, 0, MAX_SEED)

    @abstractmethod
    def shapes(self) -> Shapes:
        """The name and shape of every table that the sketch may use."""

    @cached_property
    def text(self) -> str:
        """The spec as one line of JSON."""
        return json.dumps(self, separators=(",", ":"), default=_plain)

    @cached_property
    def digest(self) -> str:
        """Stands for the spec where both writer and reader hold it."""
        return hashlib.sha256(self.text.encode()).hexdigest()[:32]

    @classmethod
    @lru_cache(maxsize=64)
    def parse(cls, text: str) -> Self:
        try:
            spec: Self = _build(cls, json.loads(text))
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
            raise InputError(f"its spec is invalid: {error}") from None
        return spec

    def difference(self, other: Self) -> str | None:
        """The first field in which two specs differ, with both values."""
        return None if self is other else _difference(self, other, "")


def _plain(value: Any) -> Any:
    """A dataclass or a NumPy scalar as something that JSON can hold."""
    if not is_dataclass(value):
        return value.item()
    return {
        each.name: getattr(value, each.name)
        for each in fields(value)
        if _ADDED_LATER not in each.metadata or getattr(value, each.name) != each.default
    }


def _difference(mine: Any, theirs: Any, path: str) -> str | None:
    if mine == theirs:
        return None
    if is_dataclass(mine) and type(mine) is type(theirs):
        for name in (each.name for each in fields(mine)):
            if found := _difference(getattr(mine, name), getattr(theirs, name), f"{path}.{name}"):
                return found
    return f"{path[1:]} is {reprlib.repr(mine)} in one and {reprlib.repr(theirs)} in the other"


_hints = cache(get_type_hints)


def _build(kind: Any, value: Any) -> Any:
    """The JSON `value` as an instance of the annotation `kind`, through each class's own checks."""
    arguments = get_args(kind)
    if type(None) in arguments:
        return None if value is None else _build(arguments[0], value)
    if arguments and isinstance(value, list):
        return tuple(_build(arguments[0], item) for item in value)
    if is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
        return kind(**{name: _build(_hints(kind)[name], item) for name, item in value.items()})
    if type(value) is kind or (type(value), kind) == (int, float):
        if kind is float and not math.isfinite(value):
            raise ValueError(f"unexpected value {value}")
        return kind(value)
    raise TypeError(f"unexpected value {reprlib.repr(value)}")
