"""As few centers as leave every point within a given radius."""

import math
from collections.abc import Callable
from functools import cache

from pointsketch.sketches.base.errors import NoAnswerError
from pointsketch.sketches.base.notices import Notice
from pointsketch.sketches.constraints.quotas import Quotas
from pointsketch.sketches.constraints.sites import Sites
from pointsketch.sketches.core import checks
from pointsketch.sketches.kcenter.queries import Covering, Queries

CENTERS_FOR_A_RADIUS = 64
"""The k for which a sketch is sized if its query has a radius. It still answers with more."""

_TIE = 1e-4
"""A point at just the radius needs no further center, if rounding has moved it by this share."""

_MOST_SPARE = 0.25
"""To be certain of the points that it did not recover, it adds up to this share of centers."""


def fewest_within(
    radius: float,
    solve: Callable[[int], Covering],
    queries: Queries,
    most: int,
    quotas: Quotas,
    sites: Sites,
) -> Covering:
    """`solve` gives the answer for a k, up to `most`. Raises `NoAnswerError`."""
    solve, grid = cache(solve), queries.grid
    least = max(len(sites.fixed), -(-queries.count // (quotas.capacity or queries.count)), 1)
    if quotas.min_size:
        most = min(most, max(queries.count // quotas.min_size, len(sites.fixed), 1))
    if not quotas:
        most = min(most, len(queries.summary.points) + len(sites.fixed))
    rounding = checks.rounding(grid) * grid.resolution
    allowed = radius * (1 + 1e-9) + min(3 * rounding, _TIE * radius)

    def is_likely(k: int) -> bool:
        return (solve(k).estimate or 0.0) <= allowed

    def is_certain(k: int) -> bool:
        if queries.sample.exact:
            return (solve(k).estimate or 0.0) + rounding <= allowed
        return (solve(k).upper or 0.0) <= allowed

    if (k := _first(is_likely, min(least, most), most)) is None:
        raise NoAnswerError(
            f"infeasible: no way was found to reach every point within {radius:g}; "
            f"{most:,} centers, which is the most that {_limiter(most, queries, quotas, sites)}, "
            f"need a radius of {solve(most).estimate:.4g}"
        )
    if (sure := _first(is_certain, k, min(k + math.ceil(_MOST_SPARE * k), most))) is not None:
        return solve(sure)
    text = (
        f"the points that the sketch recovered are within {radius:g} of these centers, but others "
        f"may lie as far out as {solve(k).upper:.4g}"
    )
    return checks.warned(solve(k), [Notice("radius-not-certain", text, *checks.MORE_MEMORY)])


def _first(holds: Callable[[int], bool], least: int, most: int) -> int | None:
    """The least k for which it holds, by doubling and bisection, as if it went on holding."""
    low, high = least - 1, least
    while not holds(high):
        if high == most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _limiter(most: int, queries: Queries, quotas: Quotas, sites: Sites) -> str:
    if sites.candidates is not None and most == sites.most_centers:
        return "have a site"
    if quotas.min_size and (most + 1) * quotas.min_size > queries.count:
        return f"can each have the least size of {quotas.min_size:,}"
    return "this sketch can place"
