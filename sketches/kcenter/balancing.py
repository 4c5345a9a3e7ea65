"""Giving each of a known set of rows a center, with a small radius and quotas kept exactly.

An `AssignmentRule` keeps its constraint on the sketch's sample, and in expectation. That is not
enough for heavy rows or a rare group, so here the rows themselves are shared out.
"""

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.constraints.quotas import Constraint
from pointsketch.sketches.constraints.whole_rows import TOLERANCE, WholeRows, repaired
from pointsketch.sketches.kcenter.constraints import kinds_of, least_radius, legal_flows
from pointsketch.sketches.kcenter.rule import SHARPNESS, rounded

_MOST_KINDS = 5000
_STRETCHES = 1.0, 1.05, 1.15, 1.3, 1.6, 2.0, 4.0, np.inf
"""The multiples of the least radius that are tried, until whole rows fit."""


def balanced(rows: WholeRows, constraint: Constraint, prices: Floats, most_stretch: float) -> Ints:
    """Each row's center, with a small radius and with the least excess over the constraint.

    The radius is at most `most_stretch` times the least at which rows could be shared out in
    parts. `prices` are the rule's, which tell the centers worth trying if there are too many.
    """
    shares = rows.weights / rows.weights.sum()
    spans = _pruned(rows, prices)
    least = least_radius(constraint, spans, shares, rows.groups)
    best, least_excess = rows.spans.argmin(axis=0), np.inf
    radii = {
        min(least * s if s < np.inf else s, spans.max()) for s in _STRETCHES if s <= most_stretch
    }
    for radius in sorted(radii):
        reach = spans <= radius
        owners = _shared_out(rows, constraint, reach)
        if rows.excess(constraint, owners) > TOLERANCE:
            owners = repaired(rows, constraint, reach, owners, _costs(rows), rows.spans, 0.5)
        excess = rows.excess(constraint, owners)
        if excess < least_excess - TOLERANCE:
            best, least_excess = owners, excess
        if excess <= TOLERANCE:
            break
    return np.asarray(best)


def _pruned(rows: WholeRows, prices: Floats) -> Floats:
    """The spans, with all but each row's best centers made distant if rows differ too much.

    The programs have a variable for each center of each kind of row, and among many centers in
    high dimension nearly every row is of its own kind.
    """
    spans, typical = rows.spans, rows.spans.min(axis=0).max() or 1.0
    if len(kinds_of(spans <= typical, rows.groups)[0]) <= _MOST_KINDS:
        return spans
    ranks = (
        (np.square(spans / typical) + prices[:, rows.groups] / SHARPNESS)
        .argsort(axis=0)
        .argsort(axis=0)
    )
    for kept in 4, 3, 2:
        if len(kinds_of((ranks < kept) & (spans <= typical), rows.groups)[0]) <= _MOST_KINDS:
            break
    return np.where(ranks < kept, spans, spans.max())


def _shared_out(rows: WholeRows, constraint: Constraint, reach: Bools) -> Ints:
    """The cheapest legal split of each kind of row, rounded. Failing that, the nearest centers."""
    nearest = rows.spans.argmin(axis=0)
    first, kinds = kinds_of(reach, rows.groups * len(reach) + nearest)
    weights = np.bincount(kinds, rows.weights)
    costs = np.array([np.bincount(kinds, rows.weights * cost) for cost in _costs(rows)]) / weights
    shares = weights / weights.sum()
    flows = legal_flows(constraint, reach[:, first], shares, rows.groups[first], costs)
    if flows is None:
        return np.asarray(nearest)
    order, owners = np.lexsort((-rows.weights, kinds)), np.empty(len(kinds), np.int64)
    chances = np.ascontiguousarray((flows / flows.sum(axis=0)).T[kinds[order]])
    owners[order] = rounded(chances, rows.weights[order], rows.groups[order])
    return owners


def _costs(rows: WholeRows) -> Floats:
    return np.asarray(np.square(rows.spans / (rows.spans.max() or 1.0)))
