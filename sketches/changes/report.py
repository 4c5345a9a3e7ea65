"""Which clusters appeared, vanished, grew, shrank or moved between two sketches."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, ClassVar

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats
from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.base.limits import MAX_K, whole
from pointsketch.sketches.changes import regions
from pointsketch.sketches.changes.evidence import Shift, Side, side_of
from pointsketch.sketches.changes.excess import ONE_SIDED, Excess
from pointsketch.sketches.changes.regions import Pair
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.results import OK, Plain, Qualified, Result, in_weights
from pointsketch.sketches.core.sampled import PointSketch
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.tables.sample import Sample

_FALSE_ALARMS = 0.01
"""For each of the three kinds of test, over all its regions: counts, means, and cells' counts."""

_LEAST_EVIDENCE = 10
"""A mean is tested only if each side's sample is worth this many points."""

_SLIGHT = 0.15
"""A cluster that has moved by less than this share of a cell's radius has left no cell empty."""

_EXAMPLES = 3
_LOSSES = "vanished", "shrank"
"""It is the earlier sketch that has the rows of these."""

Interval = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Change(Plain):
    """One thing that happened to one cluster. A cluster that both grew and moved has two.

    Attributes:
        kind: "appeared", "vanished", "grew", "shrank" or "moved".
        center: Where the cluster is or, if it vanished or shrank, where it was.
        size_before: Its number of points, then the two ends of a 95% interval.
        size_after: Likewise.
        examples: A few real points of it, from near `center`.
        center_before: If it moved: where it was.
        distance: If it moved: how far, with a 95% interval.
        rows: If the sketches keep columns, those of up to three rows from near `center`. They
            and `examples` are from the earlier sketch if it vanished or shrank.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> before = CoresetSketch(Grid(0, 99, resolution=1))
        >>> after = before.empty()
        >>> after.insert([40], weights=50)
        >>> (change,) = diff(before, after).changes
        >>> change.kind, change.examples.tolist(), change.size_after
        ('appeared', [[40.0]], (50.0, 50.0, 50.0))
    """

    KINDS: ClassVar[tuple[str, ...]] = "appeared", "vanished", "moved", "grew", "shrank"
    """In the order in which `diff` lists them."""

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
    from one distribution, in any numbers, about 5 in 100 comparisons or fewer report anything.
    Each copy of a point counts as a draw; with a `weight_step`, each distinct row does.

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
    totals = (in_weights(Result(count=s.count), before._weight_step).count for s in (before, after))
    counts: dict[str, Any] = dict(zip(("count_before", "count_after"), totals, strict=True))
    from pointsketch.sketches.changes.local import Compared  # SciPy is slow to import

    try:
        sketches = Compared.of(before, after)
    except NoAnswerError as reason:
        return Changes(**counts, status=str(reason))
    samples = sketches.samples
    if not any(map(len, samples)):
        return Changes(**counts)
    comparison = _Comparison(sketches.joined[0], samples, sketches.own_samples)
    found = comparison.regions(k)
    local = sketches.excesses(comparison.ratios(found)) if all(map(len, samples)) else []
    changes = [_with_rows(change, before, after) for change in comparison.news(found, local)]
    changes.sort(
        key=lambda c: (Change.KINDS.index(c.kind), -abs(c.size_after[0] - c.size_before[0]))
    )
    unmatched = max(sample.unmatched for sample in samples)
    warnings: list[str] = [*checks.unmatched_deletes(unmatched)]
    return Changes(**counts, changes=changes, clusters=len(found), warnings=warnings)


def _with_rows(change: Change, before: Any, after: Any) -> Change:
    sketch = before if change.kind in _LOSSES else after
    if not sketch.kept_columns or not sketch.count:
        return change
    return replace(
        change, rows=sketch._kept_rows.nearest_to(sketch._coordinates.locate(change.center)[0])
    )


class _Comparison:
    def __init__(
        self, like: PointSketch[Any], samples: tuple[Sample, Sample], shown: tuple[Sample, Sample]
    ) -> None:
        self._grid = like._coordinates
        self._samples, self._shown = samples, shown
        self._pair = Pair(*(side_of(sample, like) for sample in samples))
        self._step = like._weight_step or 1.0

    def regions(self, k: int | None) -> list[Bools]:
        """The clusters. If only small cells within them have changed, those cells instead."""
        pair = self._pair
        labels = regions.clusters(pair, k)
        cells = regions.cells(pair, int(labels.max()) + 1)
        changed_cells = self._uneven(cells, pair.ratio)
        labels = regions.with_outlying_cells(pair, labels, changed_cells)
        uneven = self._uneven(regions.regions_of(labels), pair.ratio)
        found = regions.regions_of(regions.with_moves_joined(pair, labels, uneven))
        if changed_cells and next(self._regional_changes(found), None) is None:
            return cells
        return found

    def news(self, found: list[Bools], local: list[tuple[int, Excess]]) -> Iterator[Change]:
        """The changes of regions and the local ones, without those that another accounts for.

        A small new group makes the cluster around it grow or move a little, but it is the news.
        The flank of a cluster that has moved is new too, and is no news.
        """
        ratio, parts = self._usual_ratio(found), [self._rows_of(*each) for each in local]
        others = ~np.any([np.zeros(len(self._pair.points), bool), *parts], axis=0)
        covered = set[int]()
        for region, change in self._regional_changes(found):
            inside = (2 * (part & region).sum() > part.sum() for part in parts)
            within = dict(compress(enumerate(local), inside))
            rest = self._change_in(region & others, change.kind, ratio, len(found))
            if self._is_made_of(change, region & ~others, region, list(within.values())):
                covered |= within.keys()
            elif rest and not _is_pull(change, rest, list(within.values()), ratio):
                covered |= {i for i, (_, it) in within.items() if self._covers(rest, it, ratio)}
            elif (region & ~others).any():
                continue
            yield self._in_weights(change)
        left = (each for i, each in enumerate(local) if i not in covered)
        yield from (self._in_weights(self._change_of(*each)) for each in left)

    def _in_weights(self, change: Change) -> Change:
        sizes: Any = (np.array([change.size_before, change.size_after]) * self._step).tolist()
        return replace(change, size_before=tuple(sizes[0]), size_after=tuple(sizes[1]))

    def _is_made_of(
        self, change: Change, rows: Bools, region: Bools, within: list[tuple[int, Excess]]
    ) -> bool:
        """Whether the local changes in these `rows` are just the pieces of a region's change."""
        if change.kind in ("appeared", "vanished"):
            return True
        if 2 * self._pair.weights[rows].sum() < self._pair.weights[region].sum():
            return False
        if change.kind == "moved":
            return len({side for side, _ in within}) == 2
        return not any(excess.distinct for _, excess in within)

    def _rows_of(self, side: int, excess: Excess) -> Bools:
        """The ball around it that holds as many of that side's points as it was found among."""
        pair = self._pair
        spans = np.square(pair.points - excess.center).sum(axis=1)
        own = np.split(spans, [len(pair.before)])[side]
        order = np.argsort(own)
        held = (pair.before, pair.after)[side].weights[order].cumsum()
        return np.asarray(spans <= own[order[np.searchsorted(held[:-1], excess.counts[0])]])

    def _change_in(self, rows: Bools, kind: str, ratio: float, tests: int) -> Change | None:
        """The change of that kind, if these rows show it by themselves."""
        before, after = self._pair.sides(rows)
        if kind != "moved":
            is_uneven = self._pair.count_chance(rows, ratio) < _FALSE_ALARMS / tests
            is_alike = (before.count * ratio > after.count) == (kind in _LOSSES)
            return self._change(kind, rows) if is_uneven and is_alike else None
        if min(before.evidence, after.evidence) < _LEAST_EVIDENCE:
            return None
        shift = Shift.between(before, after)
        return self._change(kind, rows, shift) if shift.chance < _FALSE_ALARMS / tests else None

    def _regional_changes(self, found: list[Bools]) -> Iterator[tuple[Bools, Change]]:
        ratio = self._usual_ratio(found)
        for region in found:
            before, after = self._pair.sides(region)
            kind = _kind(before.count * ratio, after.count)
            if change := self._change_in(region, kind, ratio, len(found)):
                yield region, change
            if change and kind in ("appeared", "vanished"):
                continue
            if change := self._change_in(region, "moved", ratio, len(found)):
                yield region, change

    def _covers(self, change: Change, excess: Excess, ratio: float) -> bool:
        """Whether an excess is part of a change that the rows around it show too."""
        if change.distance is not None:
            return change.distance[0] > _SLIGHT * excess.radius * self._grid.resolution
        gained = change.size_after[0] - ratio * change.size_before[0]
        return not excess.distinct or max(gained, -gained / ratio) > excess.size

    def _change_of(self, side: int, excess: Excess) -> Change:
        """`side` is 1 if it is the later sketch that has the excess."""
        points, size = self._shown[side].points[:, : self._grid.dimension], excess.size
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
        A cluster that only one side has is a change at any ratio, so it has no say.
        """
        shared = [region for region in found if all(map(len, self._pair.sides(region)))] or found
        return min([1.0, *self.ratios(found)], key=lambda ratio: len(self._uneven(shared, ratio)))

    def ratios(self, found: list[Bools]) -> list[float]:
        """Of the later points to the earlier: in all, and in the median cluster."""
        sides = map(self._pair.sides, found)
        each = [after.count / before.count for before, after in sides if len(before) and len(after)]
        return [self._pair.ratio, float(np.median(each or [self._pair.ratio]))]

    def _change(self, kind: str, region: Bools, shift: Shift | None = None) -> Change:
        before, after = self._pair.sides(region)
        shown = before if kind in _LOSSES else after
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


def _is_pull(change: Change, rest: Change, within: list[tuple[int, Excess]], ratio: float) -> bool:
    """Whether a move is only the pull of groups that came to the cluster, or of some that left.

    A true move loses on one flank what it gains on the other, and the `rest` moves as far.
    """
    if change.distance is None or rest.distance is None or len({s for s, _ in within}) != 1:
        return False
    gained = change.size_after[0] - ratio * change.size_before[0]
    net = gained if within[0][0] else -gained / ratio
    return 2 * net > sum(e.size for _, e in within) and rest.distance[0] < change.distance[1]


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
