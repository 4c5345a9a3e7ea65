"""A sketch's spec, as the steps of a pipeline hold it."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from apache_beam.io.filesystems import FileSystems

from pointsketch.sketches import Grid, InputError, Notice, Sketch
from pointsketch.sketches.toolkit import EUCLIDEAN

T = TypeVar("T")
AnyGrid = Grid | Mapping[str, Any] | str | None

_LARGE_BYTES = 50_000


class Template:
    """An empty sketch, from which the accumulators take their spec.

    `notices` are about how a first pass chose that spec, and go into each result.
    """

    def __init__(self, like: Sketch[Any], notices: tuple[Notice, ...] = ()) -> None:
        if not isinstance(like, Sketch):
            raise TypeError(f"expected a sketch to take the spec from, not {type(like).__name__}")
        self.like = like.empty()
        self.notices = notices
        self._path: str | None = None

    def keep_at(self, path: str) -> None:
        """From now on, pickle a large spec as the name of this file, which workers must reach.

        Beam compresses each step and unpacks it about twenty times on its way to the workers. With
        a guide of a megabyte in every step, that takes longer than sketching a million rows.
        """
        if self._path is None and len(data := self.like.to_bytes()) > _LARGE_BYTES:
            with FileSystems.create(path) as file:
                file.write(data)
            self._path = path

    def __reduce__(self) -> tuple[Any, ...]:
        return (_kept_at, (self._path,)) if self._path else (Template, (self.like, self.notices))


@dataclass(frozen=True)
class Unplanned:
    """A sketch that can be made only once a first pass has found its grid."""

    make: Callable[[Grid], Sketch[Any]]
    metric: str
    stand_in: Sketch[Any]
    """One on some other grid, against which the arguments are checked meanwhile."""


def on_grid(
    grid: AnyGrid, make: Callable[[Grid], Sketch[Any]], sample: Any = None
) -> Sketch[Any] | Unplanned:
    """The sketch on a grid that is given, or the means to make it. A `sample` shows the width."""
    if isinstance(grid, Mapping):
        grid = Grid(**grid)
    if isinstance(grid, Grid):
        return make(grid)
    if grid not in (None, "cosine", "geo"):
        raise InputError(f'grid is a Grid, a dict, "cosine", "geo" or None, not {grid!r:.80}')
    stand_in = Grid.covering([[0], [1]] if sample is None else sample)
    return Unplanned(make, grid or EUCLIDEAN, make(stand_in))


def required(argument: str, value: T | None) -> T:
    """For an argument that has a default only because the grid before it has one."""
    if value is None:
        raise TypeError(f"the argument {argument} is required")
    return value


@functools.lru_cache(maxsize=8)
def _kept_at(path: str) -> Template:
    with FileSystems.open(path) as file:
        template = Template(Sketch.from_bytes(file.read()))
    template._path = path
    return template
