"""Finding each point's anchor, in float32 and yet alike in every batch and on every machine.

Floats resolve many scales at once, which 16-bit integers do not. Each distance is summed in one
fixed order from steps that IEEE 754 fixes, so a delete always finds the anchor of its insert.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pointsketch.sketches.base.arrays import Ints
from pointsketch.sketches.core.distances import Singles
from pointsketch.sketches.guided.anchors import Words, in_groups, interleaved
from pointsketch.sketches.guided.tree import Groups, Routes

_INFINITY = int(np.float32(np.inf).view(np.int32))


@dataclass(frozen=True, eq=False)
class FloatAnchors:
    """A C-contiguous (anchors, dimension) array, as the search takes it."""

    points: Singles
    are_floats: ClassVar[bool] = True

    @property
    def words(self) -> Words:
        return self.points.view(np.int32)

    @cached_property
    def packed(self) -> tuple[Words, Words]:
        return self.packed_as(in_groups(len(self.points)))

    def packed_as(self, names: Words) -> tuple[Words, Words]:
        return interleaved(self.words, names, _INFINITY), np.zeros(len(names), np.int32)


@dataclass(frozen=True, eq=False)
class Index:
    """A point's anchor is the nearest in the groups of its `probes` nearest heads."""

    heads: FloatAnchors
    groups: Groups
    probes: int

    @classmethod
    def of(cls, anchors: Singles, heads: Singles, probes: int) -> Self:
        """A head that is no anchor's nearest is left out."""
        members = FloatAnchors(anchors)
        used = np.diff(Routes.of(members.words, FloatAnchors(heads), 1).starts) > 0
        kept = FloatAnchors(heads[used])
        return cls(kept, Groups.of(members, kept), min(probes, len(kept.points)))

    def owners(self, points: Singles) -> Ints:
        return self.groups.owners(Routes.of(points.view(np.int32), self.heads, self.probes))
