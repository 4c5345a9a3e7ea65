"""The sketch for k-means and k-median that needs only k."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.clustering.clusterer import Clusterer
from pointsketch.sketches.clustering.limited import GroupCounts
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.constraints.quotas import group_codes, unknown_groups
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.kept import UNEQUAL
from pointsketch.sketches.core.metrics import EUCLIDEAN
from pointsketch.sketches.core.results import EMPTY
from pointsketch.sketches.core.updates import Updates, as_weights, is_sparse, total
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.kmeans.evidence import Evidence
from pointsketch.sketches.kmeans.holding import Holding
from pointsketch.sketches.kmeans.loose import LooseRows
from pointsketch.sketches.kmeans.space import Space
from pointsketch.sketches.kmeans.spec import KMeansSpec
from pointsketch.sketches.tables.sample import Sample

PART_BYTES = 16_000_000
"""A part keeps its guide until its loose rows take this much memory."""

GREW_APART = (
    "this sketch is a sum of sketches whose guides grew apart, so a delete cannot know which holds "
    "its row; delete from those before adding them, or make each from one sketch's empty()"
)

_IS_PART, _FINGERPRINT = "part", "fingerprint"


class KMeansSketch(Clusterer[KMeansSpec], kind="kmeans", spec=KMeansSpec):
    """A sketch for k-means and k-median that needs no bounds and no sample, and follows drift.

    It keeps exact sums over the cells of a guide, beside a small sample. Rows that the guide does
    not reach are kept whole, and when there are many it grows a stage for them. No row ever changes
    its cell, so the sketch is exactly what its final guide would have given from the start.

    A sketch from `empty()` is a *part*. It keeps the guide that it was given, up to 16 MB of whole
    rows, so it adds exactly to the sketch that it came from, however that has grown since. Sketches
    that grew apart add too, but their sum takes no deletes.

    Args:
        k: The most centers that will be asked for.
        epsilon: The relative error in the cost to size the sketch for, from 0.001 to 0.5. The
            default is 0.01, or 0.015 once k times the columns is 100,000.
        metric: "euclidean", "cosine" or "geo", as for `Grid`.
        columns: The number of a row's values, their names, or as plain text the name of one column,
            which may hold vectors. By default the first rows tell.
        scale: Column j is multiplied by `scale[j]` before distances are taken, as for `Grid`.
        missing: What a blank takes, as for `Grid`. `learnt` finds this and its kin from some rows.
        weight_step: To take weights that are not whole, as for `Grid`.
        groups: Up to 64 labels, for a query with a `slack`. Each update then carries one.
        seed: The sketch's randomness. Only sketches with the same arguments can be added.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> sketch = KMeansSketch(k=2)
        >>> sketch.insert([[0, 0], [0, 2], [50, 50], [9e9, 90]])
        >>> sketch.delete([50, 50])
        >>> sketch.kmeans(k=2).centers.tolist()
        [[0.0, 1.0], [9000000000.0, 90.0]]
    """

    _spec: KMeansSpec

    def __init__(
        self,
        k: int,
        *,
        epsilon: float | None = None,
        metric: str = EUCLIDEAN,
        columns: int | Sequence[str] | None = None,
        scale: ArrayLike = 1.0,
        missing: ArrayLike | None = None,
        weight_step: float | None = None,
        groups: Sequence[Any] | None = None,
        seed: int = 0,
    ) -> None:
        space = Space.of(metric, columns, scale, missing=missing, weight_step=weight_step)
        super().__init__(KMeansSpec.of(k, epsilon, None, space, seed, groups))

    @property
    def extras(self) -> tuple[str, ...]:
        return ("groups",) * bool(self._labels) + super().extras

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self._spec.space.columns

    @property
    def grid(self) -> Grid:
        """A grid that holds the rows so far, for a sketch of another kind. This one uses none."""
        if self._holding is None:
            raise AttributeError("a KMeansSketch has no grid until it knows its columns")
        boxes = [stage.box for stage in self._holding.stages.values()]
        points = np.vstack([*boxes, self._holding.loose().points])
        corners = points if len(points) else np.zeros((1, points.shape[1]))
        return self._spec.space.covering(corners.min(axis=0), corners.max(axis=0))

    @property
    def nbytes(self) -> int:
        """About the most RAM that it takes now, beside a guide that its parts share."""
        return self._holding.placed.nbytes + self._holding.loose_bytes if self._holding else 0

    def empty(self) -> Self:
        """A part with nothing in it, which has this sketch's guide as grown so far.

        Returns:
            A sketch that can be added to this one, now or later, and may delete its rows.

        Example:
            >>> total = KMeansSketch(k=2)
            >>> total.insert([[1], [2], [3]])
            >>> part = total.empty()
            >>> part.delete([[2]])
            >>> (total + part).count
            2
        """
        part = self._of(self._spec)
        part._is_part = True
        part._holding = self._holding and Holding(self._spec, self._holding.guides)
        return part

    def screen(self, updates: Updates) -> Mapping[int, str]:
        outside = self._space_for(updates.points).limits.outside(updates.points)
        return {**outside, **unknown_groups(updates.groups, self._labels)}

    def __add__(self, other: Self) -> Self:
        return self._sum(other, 1)

    def __sub__(self, other: Self) -> Self:
        return self._sum(other, -1)

    def _sum(self, other: Self, sign: int) -> Self:
        """It is a part only if both are."""
        found = self.empty().__iadd__(self)
        found._is_part = self._is_part and getattr(other, "_is_part", False)
        found._merge(other, sign)
        return found

    def _start(self, spec: Any) -> None:
        super()._start(spec)
        self._is_part = False
        self._fingerprint = 0
        """Of the live rows, whatever guide they went by."""
        self._part_bytes: float = PART_BYTES
        self._holding = Holding(spec) if spec.sizes else None
        self._changed()

    def _changed(self) -> None:
        self._drawn = None
        self._seen: Evidence | None = None

    def _space_for(self, points: Any) -> Space:
        return self._spec.space if self._holding else self._spec.space.fitted_to(points)

    def _adopt(self, spec: KMeansSpec) -> Holding:
        """Take on the spec that knows its columns, unless it has one."""
        if self._holding is None:
            self._spec, self._holding = spec, Holding(spec)
        return self._holding

    def _update(self, updates: Updates) -> None:
        points = updates.points
        if self._holding is None and not is_sparse(points):
            # An empty frame does not tell how long the vectors of a named column are.
            shape = np.shape(points)
            if shape == (0,) or (self.columns and shape[:1] == (0,)):
                return
        spec = self._spec if self._holding else self._spec.within(self._space_for(points))
        rows = _checked(updates, spec)
        if self._holding and len(self._holding.branches) > 1 and (rows.weights < 0).any():
            raise InputError(GREW_APART)
        holding = self._adopt(spec)
        self._count += total(rows.weights)
        self._fingerprint = (self._fingerprint + rows.fingerprint()) % 2**64
        self._changed()
        step = spec.known_sizes.fitted_rows
        if not self._is_part and not holding.stages and len(rows) > 2 * step:
            holding.foresee(rows[np.linspace(0, len(rows) - 1, step).astype(np.int64)])
        for start in range(0, len(rows), 4 * step):
            holding.add(rows[start : start + 4 * step])
            if self._is_part and holding.loose_bytes > self._part_bytes:
                holding.grow()
            elif not self._is_part and holding.grow():
                holding.forget_idle_stages()

    def _check_alike(self, other: Any, verb: str) -> None:
        if isinstance(other, KMeansSketch) and bool(self._holding) != bool(other._holding):
            known, open_ = (self, other) if self._holding else (other, self)
            space = known._spec.space
            filled = open_._spec.within(
                open_._spec.space.with_columns(space.columns or space.width or 0)
            )
            if difference := known._spec.difference(filled):
                raise InputError(f"cannot {verb}: {difference}")
        else:
            super()._check_alike(other, verb)

    def _merge(self, other: Self, sign: int) -> None:
        self._check_alike(other, "merge")
        if other._holding is None:
            return
        holding = self._adopt(other._spec)
        holding.merge(other._holding, sign)
        self._count += sign * other._count
        self._fingerprint = (self._fingerprint + sign * other._fingerprint) % 2**64
        self._changed()
        if not self._is_part:
            holding.grow()

    def _sections(self, canonical: bool) -> dict[str, bytes]:
        sections = self._holding.sections(canonical) if self._holding else {}
        if self._fingerprint:
            sections[_FINGERPRINT] = self._fingerprint.to_bytes(8, "little")
        return sections | ({_IS_PART: b"\x01"} if self._is_part and not canonical else {})

    def _shared_sections(self) -> dict[str, bytes]:
        return self._holding.stage_sections() if self._holding else {}

    def _restore(self, sections: dict[str, memoryview]) -> None:
        self._fingerprint = int.from_bytes(sections.pop(_FINGERPRINT, b"")[:8], "little")
        self._is_part = sections.pop(_IS_PART, None) is not None or self._is_part
        if self._holding is not None:
            self._holding.restore(sections, self._count)
        elif sections or self._count:
            raise InputError("it has rows, and its spec has no columns")

    @property
    def _coordinates(self) -> Coordinates:
        return self._seen.space if self._seen else self._spec.space

    def _located(self, centers: Any) -> Floats:
        return self._space_for(centers).locate(centers)

    def _draw(self) -> Sample:
        if self._holding is None:
            raise NoAnswerError(EMPTY)
        self._seen = Evidence.of(self._holding, self._spec, self._count)
        self._kept_rows = self._seen.kept_rows
        return self._seen.sample

    @property
    def _labels(self) -> tuple[str, ...] | None:
        return self._spec.groups

    def _groups(self) -> GroupCounts | None:
        return self._seen.groups if self._seen else None

    def _all_cells(self) -> Cells:
        assert self._holding is not None
        return self._holding.placed.cells(self._holding.stages).cells

    def _partition(self, sample: Sample) -> Partition | None:
        return self._seen.partition if self._seen else None


def _checked(updates: Updates, spec: KMeansSpec) -> LooseRows:
    points = spec.space.coordinates(updates.points)
    kept = spec.kept.encode(updates.kept).T if spec.kept else np.empty((len(points), 0), np.uint32)
    if len(kept) != len(points):
        raise InputError(UNEQUAL)
    if spec.groups:
        codes = group_codes(updates.groups, spec.groups, len(points))
        kept = np.column_stack([codes.astype(np.uint32), kept])
    return LooseRows(points, kept, as_weights(updates.weights, len(points)))
