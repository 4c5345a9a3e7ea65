"""The checks that a sketch makes on its own answer, and the words of the warnings that they give.

Each check returns a list of warnings, which is empty if all is well, so that checks add up:
`qualified(result, sample, coarse_grid(grid, radius) + small_sample(sample, k))`.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.notices import (
    CUMULATIVE,
    Notice,
    Setting,
    Words,
    as_notice,
)
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.metrics import EUCLIDEAN
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.tables.sample import Sample

R = TypeVar("R", bound=Result)

MORE_MEMORY = "allow more ", Setting("memory")
FINER_GRID = "use tighter ", Setting("bounds"), " or a finer ", Setting("resolution")

_LEAST_ROUNDINGS = 10
"""Distances must be this many times the most that rounding moves a point. Any one distance is then
right to 10%, and a sum of squares to about 0.3%."""

_POINTS_PER_CENTER = 20
"""The excess cost of k-means is about k / (sample size), so this many keep it within 5%."""

_BLIND_SHARE = 0.05
"""Missed heavy points always widen the interval. They are worth a warning when they alone make it
this wide, since points that are repeated are seldom typical ones."""

_DEFAULT_GRID_BITS = (21, 22)
"""The bits in the widest column of a grid whose resolution was derived from its bounds. A spec does
not say who chose its resolution, and saved sketches depend on this reading: it decides whether they
count their fractional rows, and the grids of their tiers."""


def warned(result: R, notices: Iterable[str]) -> R:
    """The result with these warnings and advice added. One that is in doubt is never `exact`."""
    found = dict.fromkeys(map(as_notice, [*result.warnings, *result.advice, *notices]))
    warnings: list[str] = [notice for notice in found if not notice.is_advice]
    advice: list[str] = [notice for notice in found if notice.is_advice]
    return replace(result, warnings=warnings, advice=advice, exact=result.exact and not warnings)


def qualified(result: R, sample: Sample, warnings: Iterable[str] = ()) -> R:
    """The result with the size of its `sample`, the sample's own warnings, and these."""
    sized = replace(result, sample_size=len(sample))
    return warned(sized, [*unmatched_deletes(sample.unmatched), *warnings])


def rounding(grid: Coordinates) -> float:
    """The furthest that the grid may have moved a point, in steps.

    A sketch cannot see what rounding took away. A resolution of 1 that was chosen, by the user or
    by `Grid.covering`, is taken to mean that the values are whole numbers, which do not move.
    """
    if not isinstance(grid, Grid):
        return grid.rounding
    chosen = grid.metric == EUCLIDEAN and max(grid.bits) not in _DEFAULT_GRID_BITS
    if chosen and grid.resolution == 1 and all(factor.is_integer() for factor in grid.scale):
        return 0.0
    return grid.rounding


def coarse_grid(grid: Coordinates, distance: float) -> list[Notice]:
    """Warn if the answer rests on distances of about `distance` steps, which rounding blurs."""
    if distance >= _LEAST_ROUNDINGS * rounding(grid):
        return []
    matter = f"the distances that matter are about {distance * grid.resolution:.3g}"
    if not isinstance(grid, Grid):
        text = f"points were rounded by up to {grid.rounding * grid.resolution:.3g}, and {matter}"
        finer = "with a finer ", Setting("resolution", in_python="step"), " if they had one"
        return [Notice("coarse-rounding", text, "sketch the live rows anew, ", *finer)]
    text = (
        "the grid is too coarse for this answer: points were rounded to steps of "
        f"{grid.resolution:.3g}, and {matter}"
    )
    return [Notice("coarse-grid", text, *FINER_GRID)]


def small_sample(sample: Sample, k: int, per_center: float = _POINTS_PER_CENTER) -> list[Notice]:
    """Warn if the sample has fewer than `per_center` points for each of k centers."""
    if sample.exact or len(sample) >= per_center * k:
        return []
    return [too_few(sample, k, MORE_MEMORY)]


def too_few(sample: Sample, k: int, remedy: Words) -> Notice:
    text = (
        f"a sample of {len(sample):,} points is too small for {k:,} centers, so the centers may be "
        "poor and their cost understated"
    )
    return Notice("small-sample", text, *remedy, ", or ask for fewer centers")


def sums_disagree(remedy: Words) -> Notice:
    text = (
        "the exact sums hold a cost that the sample does not show, so it has missed a small, far "
        "cluster, and the true cost may be anywhere up to `certain_upper`"
    )
    return Notice("hidden-cost", text, *remedy)


def unexplained_mass(sample: Sample, values: Floats) -> list[Notice]:
    """Warn if heavy points that the sample missed could move the total of `values` by much."""
    if sample.blind_margin(values) <= _BLIND_SHARE * sample.total(values):
        return []
    text = (
        "some heavily repeated points were not recovered, so the sample does not explain all of "
        "the mass and other points stand in for them"
    )
    return [Notice("heavy-points", text, *MORE_MEMORY)]


def unmatched_deletes(count: int) -> list[Notice]:
    """Warn if any deletes, of which `count` were seen, matched no insert."""
    if not count:
        return []
    return [
        Notice(
            "unmatched-deletes",
            f"at least {count:,} of the deletes matched no insert, and the answer is about the "
            "other points",
            "make each delete repeat its insert's values exactly, and use ",
            CUMULATIVE,
            " or ",
            Setting("start_from", in_python="the sum with the earlier sketch"),
            " if the inserts came in an earlier window or job",
        )
    ]
