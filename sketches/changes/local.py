"""The small places where two sketches differ, from all that each knows of its rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.errors import NoAnswerError
from pointsketch.sketches.changes import cells, neighbours
from pointsketch.sketches.changes.evidence import Side, side_of
from pointsketch.sketches.changes.excess import Excess
from pointsketch.sketches.core.results import EMPTY
from pointsketch.sketches.guided.sketch import GuidedSketch
from pointsketch.sketches.kmeans.evidence import PointSample
from pointsketch.sketches.kmeans.growth import fixed_part, grew_apart
from pointsketch.sketches.kmeans.sketch import KMeansSketch
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample

_THIN = 10
"""Once each sampled row stands for so many, the cells' exact counts show a group long before its
neighbours could, which takes about 20 of its rows in a sample. They would add only false alarms."""


@dataclass(frozen=True, eq=False)
class Compared:
    """Two sketches, the earlier first."""

    joined: tuple[Any, Any]
    """Under one guide, as far as their guides have one history."""

    samples: tuple[Sample, Sample]
    own_samples: tuple[Sample, Sample]
    """As they were given. These may hold rows whole that the other's guide would have placed."""

    share_cells: bool

    @classmethod
    def of(cls, before: Any, after: Any) -> Self:
        """Raises `NoAnswerError`."""
        own = _sample_of(before), _sample_of(after)
        if not isinstance(before, KMeansSketch):
            return cls((before, after), own, own, isinstance(before, GuidedSketch))
        pair = fixed_part(after).__iadd__(before), fixed_part(before).__iadd__(after)
        samples = _sample_of(pair[0]), _sample_of(pair[1])
        return cls(pair, samples, own, not grew_apart(pair[0] + pair[1]))

    def excesses(self, ratios: Sequence[float]) -> list[tuple[int, Excess]]:
        """Each with its side, which is 1 for the later sketch.

        An excess is beyond all the `ratios` of later to earlier points that may be the usual one.
        Cells and loose rows are exact, so their figures are preferred to those of the samples.
        """
        sides = [side_of(sample, self.joined[0]) for sample in self.own_samples]
        is_thin = self.share_cells and min(each.count / len(each) for each in sides) > _THIN
        # Where one of these holds rows whole, the other's guide may have placed and sampled them.
        is_alike = not isinstance(self.joined[0], KMeansSketch)
        found = []
        for side, usual in (0, 1 / min(ratios)), (1, max(ratios)):
            exact = _merged(self._exact(side, usual))
            own, other = sides[side], sides[1 - side]
            sampled = () if is_thin else neighbours.excesses(own, other, usual, is_alike)
            for excess in _merged(sampled):
                twins = [each for each in exact if each.touches(excess)]
                if not twins or (excess.distinct and not any(each.distinct for each in twins)):
                    exact = [each for each in exact if each not in twins]
                    found.append((side, excess))
            found += [(side, excess) for excess in exact]
        return found

    def _exact(self, side: int, ratio: float) -> Iterator[Excess]:
        """From the sums of a guide's cells, and from the rows that it does not reach."""
        if not self.share_cells:
            return
        own, other = self.joined[side], self.joined[1 - side]
        if all(map(len, sums := (own._all_cells(), other._all_cells()))):
            grain = max(np.average(each.copies, weights=each.weights) for each in self.samples)
            yield from cells.excesses(*sums, float(grain))
            if isinstance(own, KMeansSketch):
                yield from _among_loose(_loose(own), _loose(other), ratio)


def _among_loose(own: Side, other: Side, ratio: float) -> Iterator[Excess]:
    """A guide reaches more of the rows that it was fitted to, so one side may have more loose rows
    everywhere. So only a group that lies apart from the other's is news."""
    return (each for each in neighbours.excesses(own, other, ratio, True) if each.distinct)


def _loose(sketch: Any) -> Side:
    return side_of(PointSample.of(sketch._holding.loose()), sketch)


def _merged(excesses: Iterable[Excess]) -> list[Excess]:
    """With those that touch made one."""
    merged: list[Excess] = []
    for excess in excesses:
        touching = [each for each in merged if each.touches(excess)]
        merged = [each for each in merged if each not in touching]
        merged.append(sum(touching, excess))
    return merged


def _sample_of(sketch: Any) -> Sample:
    try:
        sample: Sample = sketch._sample()
    except NoAnswerError as reason:
        if str(reason) != EMPTY:
            raise
        columns = np.empty((sketch._coordinates.dimension, 0), np.uint32)
        return Sample.whole(Rows(columns, np.empty(0, np.int64)))
    return sample
