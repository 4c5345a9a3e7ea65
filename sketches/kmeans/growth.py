"""How a pipeline decides when a guide grows. Each function takes a sketch of any kind.

A delete finds its insert only if both went by guides with one history. So workers hold parts, whose
guides stay as they were given, and only the one total that the parts are added to grows.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.kmeans.holding import Holding
from pointsketch.sketches.kmeans.loose import LooseRows
from pointsketch.sketches.kmeans.sketch import PART_BYTES, KMeansSketch
from pointsketch.sketches.kmeans.space import Space

S = TypeVar("S", bound=Sketch[Any])


def fixed_part(like: S) -> S:
    """An empty sketch whose guide changes only by `grow`, or by adding one with a later guide."""
    part = like.empty()
    if isinstance(part, KMeansSketch):
        part._part_bytes = math.inf
    return part


def is_full(part: Sketch[Any]) -> bool:
    """Whether it has so many loose rows that it should be sent on, or else grow."""
    holding = _holding_of(part)
    return holding is not None and holding.loose_bytes > PART_BYTES


def grow(total: Sketch[Any]) -> bool:
    """Add stages if too many rows are loose. Returns whether it did."""
    if not isinstance(total, KMeansSketch) or total._holding is None:
        return False
    total._changed()
    return total._holding.grow()


def grew_apart(sketch: Sketch[Any]) -> bool:
    """Whether it is a sum of sketches whose guides have no one history."""
    holding = _holding_of(sketch)
    return holding is not None and len(holding.branches) > 1


def foreseeing(like: KMeansSketch, points: Any, weights: Any = 1) -> KMeansSketch:
    """An empty sketch whose guide has grown as it would for these rows."""
    part = fixed_part(like)
    spec = part._spec if part._holding else part._spec.within(part._space_for(points))
    coordinates = spec.space.coordinates(part._without_blanks(points))
    no_values = np.zeros((len(coordinates), spec.placed.kept_words), np.uint32)
    counts = np.broadcast_to(weights, len(coordinates)).astype(np.int64)
    part._adopt(spec).foresee(LooseRows(coordinates, no_values, counts))
    return part


def rows_to_foresee(like: KMeansSketch) -> int:
    """The most rows of a sample that one stage is fitted to. It must know its columns."""
    return like._spec.known_sizes.fitted_rows


def with_stages_of(like: S, held: Iterable[Sketch[Any]]) -> S:
    """An empty sketch whose guide has lost the stages in which none of these has a row."""
    part = fixed_part(like)
    if holding := _holding_of(part):
        used = {
            name for sketch in held if (own := _holding_of(sketch)) for name in own.placed.names()
        }
        for branch in holding.branches:
            branch.guide = branch.guide.with_only(used)
    return part


def without_guide(like: S) -> S:
    """An empty sketch to which any other of its spec adds, whatever its guide."""
    return like._of(like._spec).empty()


def for_rows(like: KMeansSketch, columns: int | Sequence[str], bounds: Grid | None) -> KMeansSketch:
    """An empty sketch like this one that knows its columns, with any bounds for later passes."""
    space = replace(like._spec.space, bounds=bounds)
    if space.width is None:
        space = space.with_columns(columns)
    part = like._of(like._spec.within(space)).empty()
    if like._holding:
        part._holding = Holding(part._spec, like._holding.guides)
    return part


def with_learnt(like: KMeansSketch, **settings: Any) -> KMeansSketch:
    """An empty sketch like this one, whose rows are read by these arguments of `Space.of`."""
    own = like._spec.space
    stated: dict[str, Any] = {
        "scale": own.scale,
        "missing": own.missing,
        "weight_step": own.weight_step,
    }
    return like._of(
        like._spec.within(Space.of(own.metric, step=own.step, **stated | settings))
    ).empty()


def fingerprint_of(sketch: KMeansSketch) -> bytes:
    """The same for the same live rows, whatever the guide."""
    return f"{sketch.count} {sketch._fingerprint}".encode()


def space_of(sketch: Any) -> Any:
    """Whatever tells its `scale`, `metric` and `columns`: its `Space`, its `Grid`, or None."""
    return sketch._spec.space if isinstance(sketch, KMeansSketch) else getattr(sketch, "grid", None)


def _holding_of(sketch: Sketch[Any]) -> Holding | None:
    return sketch._holding if isinstance(sketch, KMeansSketch) else None
