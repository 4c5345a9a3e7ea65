"""Which clusters appeared, vanished, grew, shrank or moved between two sketches."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats
from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.base.limits import MAX_K, whole
from pointsketch.sketches.changes import regions
from pointsketch.sketches.changes.evidence import Shift, Side
from pointsketch.sketches.changes.regions import ONE_SIDED, Pair
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.results import EMPTY, OK, Plain, Qualified
from pointsketch.sketches.core.sampled import PointSketch
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.guided.sketch import GuidedSketch
from pointsketch.sketches.kmeans.growth import fixed_part, grew_apart
from pointsketch.sketches.kmeans.sketch import KMeansSketch
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Sample

if TYPE_CHECKING:
    from pointsketch.sketches.changes.cells import Excess

_FALSE_ALARMS = 0.01
"""For each of the three kinds of test, over all its regions: counts, means, and cells' counts."""

_LEAST_EVIDENCE = 10
"""A mean is tested only if each side's sample is worth this many points."""

_SLIGHT = 0.15
"""A cluster that has moved by less than this share of a cell's radius has left no cell empty."""

_EXAMPLES = 3
_KINDS = "appeared", "vanished", "moved", "grew", "shrank"

Interval = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Change(Plain):
    """One thing that happened to one cluster. A cluster that both grew and moved has two.

    Attributes:
        kind: "appeared", "vanished", "grew", "shrank" or "moved".
        center: Where the cluster is or, if it has vanished, where it was.
        size_before: Its number of points, then the two ends of a 95% interval.
        size_after: Likewise.
        examples: A few real points of it, from near `center`.
        center_before: If it moved: where it was.
        distance: If it moved: how far, with a 95% interval.
        rows: If the sketches keep columns, those of up to three rows from near `center`.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> before = CoresetSketch(Grid(0, 99, resolution=1))
        >>> after = before.empty()
        >>> after.insert([40], weights=50)
        >>> (change,) = diff(before, after).changes
        >>> change.kind, change.examples.tolist(), change.size_after
        ('appeared', [[40.0]], (50.0, 50.0, 50.0))
    """

    kind: str
    center: Floats
    size_before: Interval
    size_after: Interval
    examples: Floats
    center_before: Floats | None = None
    distance: Interval | None = None
    rows: list[dict[str, str | None]] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Changes(Qualified):
    """What `diff` found.

    Attributes:
        count_before: The exact number of points in the first sketch.
        count_after: And in the second.
        changes: A `Change` for each finding, new clusters first and the largest of them
            first. It may be empty.
        clusters: How many clusters were compared.
        status: "ok", or why a sketch gave no sample.
        warnings: Reasons to doubt this, each with its remedy.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> sketch = CoresetSketch(Grid(0, 99))
        >>> sketch.insert([1, 2, 3])
        >>> diff(sketch, sketch).changes
        []
    """

    count_before: int
    count_after: int
    changes: list[Change] = field(default_factory=list)
    clusters: int = 0
    status: str = OK
    warnings: list[str] = field(default_factory=list)


def diff(before: Sketch[Any], after: Sketch[Any], k: int | None = None) -> Changes:
    """Compare two sketches of one spec, cluster by cluster.

    Only what chance does not explain is reported. If both sets of points were drawn independently
    from one distribution, in any numbers, about 3 in 100 comparisons or fewer report anything.

    Args:
        before: A sketch that keeps points, such as one for k-means or k-center.
        after: Another of the same spec.
        k: The number of clusters. By default, as many as stand apart, up to 24. Small clusters
            that are in only one of the sketches are found whatever it is.

    Returns:
        The `Changes`.

    Raises:
        InputError: The specs differ, the sketches keep no points, or k is out of range.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> random = np.random.default_rng(0)
        >>> before = CoresetSketch(Grid([-50, -50], [50, 50]))
        >>> after = before.empty()
        >>> before.insert(random.normal(size=(2000, 2)))
        >>> after.insert(random.normal(size=(2000, 2)))
        >>> after.insert(random.normal(30, 1, size=(40, 2)))
        >>> (change,) = diff(before, after).changes
        >>> change.kind, change.center.round().tolist()
        ('appeared', [30.0, 30.0])
    """
    if not isinstance(before, PointSketch) or not before._keeps_points:
        raise InputError(f"a {getattr(before, 'kind', '')} sketch keeps no points to compare")
    before._check_alike(after, "compare")
    k = None if k is None else whole("k", k, 1, MAX_K)
    counts: dict[str, Any] = {"count_before": before.count, "count_after": after.count}
    before, after, share_cells = _with_one_guide(before, after)
    try:
        samples = _sample_of(before), _sample_of(after)
    except NoAnswerError as reason:
        return Changes(**counts, status=str(reason))
    if not any(map(len, samples)):
        return Changes(**counts)
    comparison = _Comparison(before, samples)
    found = comparison.regions(k)
    changes = list(comparison.changes(found))
    if share_cells and all(map(len, samples)):
        changes += comparison.changes_in_cells((before, after), found)
    changes = [_with_rows(change, before, after) for change in changes]
    changes.sort(key=lambda c: (_KINDS.index(c.kind), -abs(c.size_after[0] - c.size_before[0])))
    unmatched = max(sample.unmatched for sample in samples)
    warnings: list[str] = [*checks.unmatched_deletes(unmatched)]
    return Changes(**counts, changes=changes, clusters=len(found), warnings=warnings)


def _with_one_guide(before: Any, after: Any) -> tuple[Any, Any, bool]:
    """The two sketches, and whether they then have sums over the same cells."""
    if not isinstance(before, KMeansSketch):
        return before, after, isinstance(before, GuidedSketch)
    pair = fixed_part(after).__iadd__(before), fixed_part(before).__iadd__(after)
    return *pair, not grew_apart(pair[0] + pair[1])


def _with_rows(change: Change, before: Any, after: Any) -> Change:
    sketch = before if change.kind == "vanished" else after
    if not sketch.kept_columns or not sketch.count:
        return change
    return replace(
        change, rows=sketch._kept_rows.nearest_to(sketch._coordinates.locate(change.center)[0])
    )


def _sample_of(sketch: Any) -> Sample:
    try:
        sample: Sample = sketch._sample()
    except NoAnswerError as reason:
        if str(reason) != EMPTY:
            raise
        columns = np.empty((sketch._coordinates.dimension, 0), np.uint32)
        return Sample.whole(Rows(columns, np.empty(0, np.int64)))
    return sample


class _Comparison:
    def __init__(self, like: PointSketch[Any], samples: tuple[Sample, Sample]) -> None:
        self._grid = like._coordinates
        self._samples = samples
        self._pair = Pair(*(Side.of(sample, self._grid.dimension) for sample in samples))

    def regions(self, k: int | None) -> list[Bools]:
        """The clusters. If only small cells within them have changed, those cells instead."""
        pair = self._pair
        labels = regions.clusters(pair, k)
        cells = regions.cells(pair, int(labels.max()) + 1)
        changed_cells = self._uneven(cells, pair.ratio)
        labels = regions.with_outlying_cells(pair, labels, changed_cells)
        uneven = self._uneven(regions.regions_of(labels), pair.ratio)
        found = regions.regions_of(regions.with_moves_joined(pair, labels, uneven))
        if changed_cells and next(self.changes(found), None) is None:
            return cells
        return found

    def changes(self, found: list[Bools]) -> Iterator[Change]:
        return (change for _, change in self._regional_changes(found))

    def _regional_changes(self, found: list[Bools]) -> Iterator[tuple[Bools, Change]]:
        ratio = self._usual_ratio(found)
        uneven = self._uneven(found, ratio)
        for region in found:
            before, after = self._pair.sides(region)
            kind = None
            if any(region is other for other in uneven):
                kind = _kind(before.count * ratio, after.count)
                yield region, self._change(kind, region)
            if (
                kind in ("appeared", "vanished")
                or min(before.evidence, after.evidence) < _LEAST_EVIDENCE
            ):
                continue
            shift = Shift.between(before, after)
            if shift.chance < _FALSE_ALARMS / len(found):
                yield region, self._change("moved", region, shift)

    def changes_in_cells(self, sketches: tuple[Any, Any], found: list[Bools]) -> Iterator[Change]:
        """What a guide's cells show, unless it is part of a change in a `found` region."""
        from pointsketch.sketches.changes.cells import excesses  # SciPy is slow to import

        cells = [sketch._all_cells() for sketch in sketches]
        grain = max(np.average(sample.copies, weights=sample.weights) for sample in self._samples)
        known = list(self._regional_changes(found))
        for side in (0, 1) if all(map(len, cells)) else ():
            for excess in excesses(cells[side], cells[1 - side], float(grain)):
                at = np.square(self._pair.points - excess.center).sum(axis=1).argmin()
                if not any(region[at] and self._covers(c, excess) for region, c in known):
                    yield self._change_of(excess, side)

    def _covers(self, change: Change, excess: "Excess") -> bool:
        """A small new group makes the cluster around it grow or move a little, but is the news."""
        if change.distance is not None:
            return change.distance[0] > _SLIGHT * excess.radius * self._grid.resolution
        change_in_size = abs(change.size_after[0] - change.size_before[0])
        as_a_whole = not excess.distinct or change_in_size > 2 * excess.size
        return as_a_whole or change.kind in ("appeared", "vanished")

    def _change_of(self, excess: "Excess", side: int) -> Change:
        """`side` is 1 if it is the later sketch that has the excess."""
        points, size = self._samples[side].points[:, : self._grid.dimension], excess.size
        closest = np.argsort(np.square(points - excess.center).sum(axis=1))[:_EXAMPLES]
        own, other = ((count, count, count) for count in excess.counts)
        if excess.distinct:
            own = size, max(size - excess.margin, 0.0), min(size + excess.margin, own[0])
            other = 0.0, 0.0, min(excess.margin, other[0])
        return Change(
            kind=[["shrank", "grew"], ["vanished", "appeared"]][excess.distinct][side],
            center=self._grid.restore(excess.center[None])[0],
            size_before=other if side else own,
            size_after=own if side else other,
            examples=self._grid.restore(points[closest]),
        )

    def _uneven(self, found: list[Bools], ratio: float) -> list[Bools]:
        level = _FALSE_ALARMS / len(found)
        return [region for region in found if self._pair.count_chance(region, ratio) < level]

    def _usual_ratio(self, found: list[Bools]) -> float:
        """How a cluster's size changes if nothing happens to it.

        When one cluster doubles, the others' shares fall, and yet they have not shrunk. So take
        the ratio of the totals, or 1, or the median cluster's, whichever leaves the fewest changes.
        """
        sides = map(self._pair.sides, found)
        each = [after.count / before.count for before, after in sides if len(before) and len(after)]
        ratios = [1.0, self._pair.ratio, float(np.median(each or [1.0]))]
        return min(ratios, key=lambda ratio: len(self._uneven(found, ratio)))

    def _change(self, kind: str, region: Bools, shift: Shift | None = None) -> Change:
        before, after = self._pair.sides(region)
        shown = before if kind == "vanished" else after
        closest = np.argsort(np.square(shown.points - shown.mean).sum(axis=1))[:_EXAMPLES]
        split = len(self._samples[0])
        grain = max(before.grain, after.grain)
        moved: dict[str, Any] = {}
        if shift is not None:
            chords = shift.distance + np.array([0, -shift.margin, shift.margin])
            lengths = self._grid.lengths(np.maximum(chords, 0)) * self._grid.resolution
            moved = {"center_before": self._center(before), "distance": tuple(lengths.tolist())}
        return Change(
            kind=kind,
            center=self._center(shown),
            size_before=_size(self._samples[0], region[:split], grain),
            size_after=_size(self._samples[1], region[split:], grain),
            examples=self._grid.restore(shown.points[closest]),
            **moved,
        )

    def _center(self, side: Side) -> Floats:
        return np.asarray(self._grid.restore(side.mean[None])[0])


def _kind(expected: float, found: float) -> str:
    if expected < ONE_SIDED * found:
        return "appeared"
    if found < ONE_SIDED * expected:
        return "vanished"
    return "grew" if found > expected else "shrank"


def _size(sample: Sample, region: Bools, grain: float) -> Interval:
    """Where a sample has no point, up to three may have been expected (the rule of three)."""
    size = sample.total(region.astype(float))
    if sample.exact:
        return size, size, size
    margin = sample.margin(region.astype(float)) if region.any() else 3 * grain
    return size, max(size - margin, 0.0), size + margin
