"""A guide: a list of stages that is only ever appended to, and the rows that it leaves loose.

A row goes to the first stage that reaches it. A new stage therefore takes only loose rows, which
are known, and the sketch is then what the longer list would have given from the start.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints, Reals
from pointsketch.sketches.kmeans.loose import LooseRows
from pointsketch.sketches.kmeans.stage import Offsets, Stage

_MOST_PIECES = 256

_FEW_STAGES = 4
"""With more, it pays to find the box around a block of rows, which rules most of them out."""


@dataclass(frozen=True, eq=False)
class Guide:
    """`version` counts its changes, so that of two guides with one history the later is known."""

    stages: tuple[Stage, ...] = ()
    version: int = 0

    @cached_property
    def names(self) -> tuple[int, ...]:
        return tuple(stage.name for stage in self.stages)

    @property
    def order(self) -> tuple[int, tuple[int, ...]]:
        return self.version, self.names

    def with_stage(self, stage: Stage) -> Self:
        return type(self)((*self.stages, stage), self.version + 1)

    def with_only(self, names: Container[int]) -> Self:
        stages = tuple(stage for stage in self.stages if stage.name in names)
        return self if stages == self.stages else type(self)(stages, self.version + 1)

    def place(self, points: Reals) -> Iterator[tuple[Stage | None, Ints, Offsets | None]]:
        """For each stage that takes any of the points, their indices; and last the loose ones."""
        left = np.arange(len(points))
        for stage in self._near(points):
            reached, places = stage.place(points, left)
            if len(places.owners):
                yield stage, left[reached], places
                if not len(left := left[~reached]):
                    return
        yield None, left, None

    def takes_over(self, other: Self, used: Container[int]) -> bool:
        """Whether it would put the rows of another guide where they are, in the `used` stages."""
        theirs, mine = set(other.names), set(self.names)
        if any(name in used and name not in mine for name in theirs):
            return False
        filled = [at for at, name in enumerate(self.names) if name in theirs and name in used]
        return theirs.issuperset(self.names[: max(filled, default=0)])

    def _near(self, points: Reals) -> Sequence[Stage]:
        if len(self.stages) <= _FEW_STAGES or not len(points):
            return self.stages
        low, high = self.boxes
        meets = ((low <= points.max(axis=0)) & (high >= points.min(axis=0))).all(axis=1)
        return [self.stages[at] for at in np.flatnonzero(meets)]

    @cached_property
    def boxes(self) -> Floats:
        """The lower corners of the stages' boxes, and the upper ones."""
        return np.stack([stage.box for stage in self.stages], axis=1)


@dataclass(eq=False)
class Lineage:
    """A guide, and the rows that came by it and are loose. They may yet cancel each other."""

    guide: Guide = field(default_factory=Guide)
    pieces: list[LooseRows] = field(default_factory=list)
    count: int = 0
    """Of the pieces' rows."""

    nbytes: int = 0
    is_net: bool = False

    def hold(self, rows: LooseRows) -> None:
        if not len(rows):
            return
        self.pieces.append(rows)
        self.count, self.nbytes = self.count + len(rows), self.nbytes + rows.nbytes
        self.is_net = False
        if len(self.pieces) > _MOST_PIECES:
            self.pieces = [LooseRows.joined(self.pieces)]

    def net(self, nothing: LooseRows) -> LooseRows:
        """The net rows, which it holds from now on."""
        if not self.is_net:
            rows = LooseRows.joined([*self.pieces] or [nothing]).net()
            self.pieces, self.count, self.nbytes = [rows], len(rows), rows.nbytes
            self.is_net = True
        return self.pieces[0]

    def release(self) -> list[LooseRows]:
        """Give up its rows."""
        pieces, self.pieces = self.pieces, []
        self.count, self.nbytes, self.is_net = 0, 0, False
        return pieces
