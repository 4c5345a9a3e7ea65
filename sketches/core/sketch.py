"""The verbs that every sketch has: update, add, subtract, save and load."""

import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

from pointsketch.sketches.base.errors import MORE_DELETES, InputError, NoAnswerError
from pointsketch.sketches.base.limits import MAX_TABLE_BYTES
from pointsketch.sketches.core import container, packing
from pointsketch.sketches.core.frames import column_names
from pointsketch.sketches.core.results import EMPTY, Origin, Result, in_weights
from pointsketch.sketches.core.spec import Spec
from pointsketch.sketches.core.updates import (
    Entries,
    Updates,
    as_reals,
    in_steps,
    negated,
    with_blanks_filled,
)
from pointsketch.sketches.tables.store import Tables

S = TypeVar("S", bound=Spec, covariant=True)
R = TypeVar("R", bound=Result)

_KINDS: dict[str, type["Sketch[Any]"]] = {}


class Sketch(ABC, Generic[S]):
    """A linear summary of a multiset of points.

    Its state is an exact linear function of the net multiset. So `+` and `-` are exact, any order
    or split of the updates gives the same `to_bytes()`, and a deleted point leaves no trace.

    Example:
        >>> from pointsketch.sketches import F2Sketch
        >>> sketch = F2Sketch()
        >>> sketch.insert(["a", "b"])
        >>> (sketch + sketch).count, sketch - sketch == sketch.empty()
        (4, True)
    """

    kind: ClassVar[str]
    """The name under which this class is saved."""

    _spec_type: ClassVar[type[Spec]]

    def __init_subclass__(cls, kind: str | None = None, spec: type[Spec] = Spec) -> None:
        super().__init_subclass__()
        if kind is not None:
            cls.kind, cls._spec_type, _KINDS[kind] = kind, spec, cls

    def __init__(self, spec: S) -> None:
        self._start(spec)

    def _start_as(self, kind: str, *arguments: Any, **keywords: Any) -> None:
        """Become a new sketch of a narrower kind, and stay an instance of any user's subclass."""
        narrower: Any = _KINDS[kind]
        self.__class__ = _both(type(self), narrower)
        narrower.__init__(self, *arguments, **keywords)

    def _start(self, spec: Any) -> None:
        """Become an empty sketch. All state is set up here, since loading skips `__init__`."""
        self._spec: S = spec
        self._count = 0
        self._tables = Tables(spec.shapes)

    @property
    def count(self) -> int:
        """The exact net number of points."""
        return self._count

    @property
    def nbytes(self) -> int:
        """About the most RAM that the sketch takes now. `len(to_bytes())` is its saved size."""
        return self._tables.nbytes

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of a row's values, if they have any. Tables are then read by name."""
        return None

    @property
    def extras(self) -> tuple[str, ...]:
        """Which of `groups`, `positions` and `kept` the updates must carry."""
        return ()

    @property
    def kept_columns(self) -> tuple[str, ...]:
        """The names of the text that rides with each point, for examples."""
        return ()

    @property
    def measure_columns(self) -> tuple[str, ...]:
        """The names of the numbers that ride with each point, for means."""
        return ()

    def empty(self) -> Self:
        """A new sketch with nothing in it, which can be added to this one.

        Returns:
            A sketch of the same class and spec.

        Example:
            >>> from pointsketch.sketches import F2Sketch
            >>> sketch = F2Sketch()
            >>> sketch.insert(["a", "b"])
            >>> sketch.empty().count
            0
        """
        return self._of(self._spec)

    def insert(
        self,
        points: Any,
        weights: Any = 1,
        *,
        groups: Any = None,
        positions: Any = None,
        kept: Any = None,
    ) -> None:
        """Add one point or a block of them: all of it or, if a row is bad, none.

        Args:
            points: A sequence of coordinates, or an array, frame or table with a point in each row.
            weights: A whole multiplicity for all points, or one for each.
            groups: Each point's label, if `extras` names them, as for fair k-center.
            positions: Each point's place in the stream, if `extras` names them.
            kept: A mapping or frame of the `kept_columns` and `measure_columns`, if there are any.
                By default they are taken from `points`, if that is a frame.

        Raises:
            InputError: A point is outside the grid or is no number, or an extra is missing.

        Example:
            >>> from pointsketch.sketches import CoresetSketch, Grid
            >>> sketch = CoresetSketch(Grid([0, 0], [9, 9]))
            >>> sketch.insert([[1, 2], [3, 4]], weights=[1, 5])
            >>> sketch.count
            6
        """
        self.update(Updates(points, weights, groups, positions, kept))

    def delete(
        self,
        points: Any,
        weights: Any = 1,
        *,
        groups: Any = None,
        positions: Any = None,
        kept: Any = None,
    ) -> None:
        """Take points out, leaving no trace of them. A delete may come before its insert.

        Args:
            points: As they were given to `insert`.
            weights: How many copies to take out, of all points or of each.
            groups: As they were given to `insert`.
            positions: As they were given to `insert`.
            kept: As they were given to `insert`.

        Raises:
            InputError: As for `insert`, or this kind of sketch takes inserts only.

        Example:
            >>> from pointsketch.sketches import CoresetSketch, Grid
            >>> sketch = CoresetSketch(Grid([0, 0], [9, 9]))
            >>> sketch.insert([1, 2])
            >>> sketch.delete([1, 2])
            >>> sketch == sketch.empty()
            True
        """
        self.update(Updates(points, negated(weights), groups, positions, kept))

    def update(self, updates: Updates | Entries) -> None:
        """Apply a block of inserts and deletes: all of it or, if a row is bad, none.

        Args:
            updates: The block. Only a `SignSketch` takes `Entries`.

        Raises:
            InputError: A row is bad, or the block lacks one of the `extras` or has one too many.

        Example:
            >>> from pointsketch.sketches import CoresetSketch, Grid
            >>> sketch = CoresetSketch(Grid(0, 9))
            >>> sketch.update(Updates([[1], [2]], weights=[3, -1]))
            >>> sketch.count
            2
        """
        if not isinstance(updates, Updates):
            raise InputError(f"a {self.kind} sketch takes Updates, not {type(updates).__name__}")
        if "kept" in self.extras and updates.kept is None and column_names(updates.points):
            updates = replace(updates, kept=updates.points)
        for name in ("groups", "positions", "kept"):
            needed = name in self.extras
            if needed != (getattr(updates, name) is not None):
                raise InputError(
                    f"this {self.kind} sketch {'needs' if needed else 'takes no'} {name}"
                )
        if self._space is not None:
            weights = in_steps(updates.weights, self._weight_step)
            updates = replace(updates, points=self._without_blanks(updates.points), weights=weights)
        self._update(updates)

    def screen(self, updates: Updates) -> Mapping[int, str]:
        """Find the rows that `update` would refuse, so that they can be set aside first.

        Args:
            updates: The block.

        Returns:
            The reason for each such row, by its index.

        Raises:
            InputError: The block as a whole has the wrong shape.

        Example:
            >>> from pointsketch.sketches import CoresetSketch, Grid
            >>> sketch = CoresetSketch(Grid(0, 9))
            >>> sketch.screen(Updates([[1], [12]]))
            {1: 'column 0: 12 is outside the bounds 0:9'}
        """
        return {}

    def __iadd__(self, other: Self) -> Self:
        self._merge(other, 1)
        return self

    def __isub__(self, other: Self) -> Self:
        self._merge(other, -1)
        return self

    def __add__(self, other: Self) -> Self:
        return self.empty().__iadd__(self).__iadd__(other)

    def __sub__(self, other: Self) -> Self:
        return self.empty().__iadd__(self).__isub__(other)

    def __neg__(self) -> Self:
        return self.empty().__isub__(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sketch) and self.to_bytes() == other.to_bytes()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._count:,} points>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self.to_bytes(canonical=False),)

    def describe(self) -> dict[str, Any]:
        """The kind, the count and the whole spec, as plain values.

        Returns:
            A dict with `kind`, `count` and `spec`.

        Example:
            >>> from pointsketch.sketches import F2Sketch
            >>> sketch = F2Sketch()
            >>> sketch.insert(["a", "b"])
            >>> sketch.describe()["kind"]
            'f2'
        """
        return {"kind": self.kind, "count": self._count, "spec": json.loads(self._spec.text)}

    def to_bytes(self, *, canonical: bool = True) -> bytes:
        """The sketch as a file's contents, which depend on the net multiset alone.

        Args:
            canonical: If False, the same sketch is written as it happens to be held. That is
                quicker, and suits a sketch on its way to another worker.

        Returns:
            Bytes that `from_bytes` reads.

        Example:
            >>> from pointsketch.sketches import F2Sketch
            >>> sketch = F2Sketch()
            >>> sketch.insert(["a", "b"])
            >>> (sketch - sketch).to_bytes() == sketch.empty().to_bytes()
            True
        """
        sections = self._sections(canonical)
        return container.encode(
            container.FileParts(self.kind, self._spec.text, self._count, sections)
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Read what `to_bytes` wrote. On `Sketch` itself this reads any kind.

        Args:
            data: A sketch file's contents.

        Returns:
            The sketch.

        Raises:
            InputError: It is no sketch, is damaged, is of another kind, or is from a later release.

        Example:
            >>> from pointsketch.sketches import F2Sketch
            >>> sketch = F2Sketch()
            >>> sketch.insert(["a", "b"])
            >>> Sketch.from_bytes(sketch.to_bytes())
            <F2Sketch of 2 points>
        """
        contents = container.decode(data)
        if contents.kind not in _KINDS:
            raise InputError(f"unknown kind of sketch {contents.kind!r}; upgrade pointsketch")
        found = _KINDS[contents.kind]
        if not issubclass(found, cls):
            raise InputError(f"this is a {found.__name__}, not a {cls.__name__}")
        try:
            sketch = found._of(found._spec_type.parse(contents.spec))
            sketch._count = contents.count
            sketch._restore({name: memoryview(data) for name, data in contents.sections.items()})
        except InputError as error:
            raise InputError(f"the sketch is corrupt: {error}") from None
        return sketch

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sketch to a local file, atomically.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            OSError: It cannot be written.

        Example:
            >>> import tempfile
            >>> from pointsketch.sketches import F2Sketch
            >>> sketch = F2Sketch()
            >>> sketch.insert(["a", "b"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     sketch.save(f"{folder}/items.sketch")
            ...     Sketch.load(f"{folder}/items.sketch") == sketch
            True
        """
        with container.atomic_writer(path) as file:
            file.write(self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a local file that `save` wrote. On `Sketch` itself this reads any kind.

        Args:
            path: The file.

        Returns:
            The sketch.

        Raises:
            InputError: It is no sketch, is damaged, is of another kind, or is from a later release.

        Example:
            >>> import tempfile
            >>> from pointsketch.sketches import F2Sketch
            >>> sketch = F2Sketch()
            >>> sketch.insert(["a", "b"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     sketch.save(f"{folder}/items.sketch")
            ...     Sketch.load(f"{folder}/items.sketch") == sketch
            True
        """
        try:
            return cls.from_bytes(Path(path).read_bytes())
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def _of(cls, spec: Spec) -> Self:
        sketch = cls.__new__(cls)
        sketch._start(spec)
        return sketch

    @abstractmethod
    def _update(self, updates: Updates) -> None:
        """Check the updates, then add them to the tables and to the count."""

    def _check_alike(self, other: Any, verb: str) -> None:
        if not isinstance(other, Sketch) or other.kind != self.kind:
            theirs = getattr(other, "kind", type(other).__name__)
            raise InputError(f"cannot {verb}: kind is {self.kind} in one and {theirs} in the other")
        if difference := self._spec.difference(other._spec):
            raise InputError(f"cannot {verb}: {difference}")

    def _merge(self, other: Self, sign: int) -> None:
        self._check_alike(other, "merge")
        self._count += sign * other._count
        self._tables.accumulate(other._tables, sign)

    def _sections(self, canonical: bool) -> dict[str, bytes]:
        return {name: packing.pack(self._tables[name]) for name in self._tables}

    def _shared_sections(self) -> dict[str, bytes]:
        """Those that any sketch made from this one has too, and need not carry to its holder."""
        return {}

    def _restore(self, sections: dict[str, memoryview]) -> None:
        shapes = self._spec.shapes()
        if unknown := sections.keys() - shapes.keys():
            raise InputError(f"it has an unknown table {min(unknown)!r}")
        if max(map(math.prod, shapes.values()), default=0) * 8 > MAX_TABLE_BYTES or (
            sum(math.prod(shapes[name]) for name in sections) * 8 > MAX_TABLE_BYTES
        ):
            raise InputError(f"its tables would take more than {MAX_TABLE_BYTES:,} bytes")
        for name, data in sections.items():
            if len(data) < packing.least_bytes(shapes[name]):
                raise InputError(f"its table {name!r} is too short")
            packing.unpack(data, self._tables[name])

    def _answer(self, result_type: type[R], solve: Callable[[], R]) -> R:
        """Run a query, and turn its `NoAnswerError` into a result with that status."""
        try:
            if self._count < 0:
                raise NoAnswerError(MORE_DELETES)
            result = solve()
        except NoAnswerError as reason:
            result = result_type(count=self._count, status=str(reason), exact=str(reason) == EMPTY)
        return self._with_columns(self._as_own(result))

    def _as_own(self, result: R) -> R:
        """The result in the weights' units, and able to read points as this sketch does."""
        origin = Origin(self.columns)
        if (space := self._space) is not None:
            origin = Origin(
                self.columns, space.scale, space.metric, space.missing, space.weight_step
            )
        return replace(in_weights(result, self._weight_step), _origin=origin)

    @property
    def _space(self) -> Any:
        """The `Grid` or the `Space` of its points, if it takes points."""
        return getattr(self._spec, "grid", None) or getattr(self._spec, "space", None)

    @property
    def _weight_step(self) -> float | None:
        return None if self._space is None else self._space.weight_step

    def _without_blanks(self, points: Any) -> Any:
        """The points with their blanks filled, if it takes blanks."""
        space = self._space
        if space.missing is None:
            return points
        rows = as_reals(points, getattr(space, "width", len(space.scale)), space.columns)
        return with_blanks_filled(rows, space.missing)

    def _with_columns(self, result: R) -> R:
        """The result with what is to be said of the columns, whatever was asked."""
        return result


@cache
def _both(own: type, narrower: type) -> type:
    return narrower if issubclass(narrower, own) else type(own.__name__, (own, narrower), {})


def _from_bytes(data: bytes) -> Sketch[Any]:
    return Sketch.from_bytes(data)
