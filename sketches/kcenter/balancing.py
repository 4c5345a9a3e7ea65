"""Giving each of a known set of rows a center, so that a capacity or a slack holds exactly.

An `AssignmentRule` keeps its constraint on the sketch's sample, and in expectation. That is not
enough for heavy rows or a rare group. Here a linear program shares out the rows themselves, and an
integer program then places the few that decide whether the rounded shares are legal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.kcenter.constraints import Constraint, kinds_of
from pointsketch.sketches.kcenter.rule import SHARPNESS, rounded

_MOST_KINDS = 5000
_MOST_CHOICES = 1500
"""The integer program has about this many variables, with which it takes a second or less."""

_MOST_NODES = 200
_TOLERANCE = 1e-6
_STRETCHES = 1.0, 1.05, 1.15, 1.3, 1.6, 2.0, 4.0, np.inf
"""The multiples of the least radius that are tried, until whole rows fit."""


@dataclass(frozen=True, eq=False)
class WholeRows:
    """Rows that are each to go to one center. `spans[c, i]` is row i's distance from center c."""

    spans: Floats
    weights: Ints
    groups: Ints

    def loads(self, owners: Ints, groups: int) -> Floats:
        """The weight of each group at each center, in the order of a `Constraint`."""
        places = owners * groups + self.groups
        return np.bincount(places, self.weights, len(self.spans) * groups).astype(float)


def balanced(rows: WholeRows, constraint: Constraint, prices: Floats, most_stretch: float) -> Ints:
    """Each row's center, with a small radius and with the least excess over the constraint.

    The radius is at most `most_stretch` times the least at which rows could be shared out in
    parts. `prices` are the rule's, which tell the centers worth trying if there are too many.
    """
    shares = rows.weights / rows.weights.sum()
    spans = _pruned(rows, prices)
    least = constraint.least_radius(spans, shares, rows.groups)
    best, least_excess = rows.spans.argmin(axis=0), np.inf
    radii = {
        min(least * s if s < np.inf else s, spans.max()) for s in _STRETCHES if s <= most_stretch
    }
    for radius in sorted(radii):
        reach = spans <= radius
        owners = _repaired(rows, constraint, reach, _shared_out(rows, constraint, reach))
        excess = _excesses(rows, constraint, owners).max()
        if excess < least_excess - _TOLERANCE:
            best, least_excess = owners, excess
        if excess <= _TOLERANCE:
            break
    return np.asarray(best)


def _excesses(rows: WholeRows, constraint: Constraint, owners: Ints) -> Floats:
    """By how much weight each of the constraint's limits is passed."""
    loads = rows.loads(owners, constraint.groups)
    return np.asarray(constraint.matrix @ loads - constraint.limits * rows.weights.sum())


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
    flows = constraint.flows(reach[:, first], shares, rows.groups[first], costs)
    if flows is None:
        return np.asarray(nearest)
    order, owners = np.lexsort((-rows.weights, kinds)), np.empty(len(kinds), np.int64)
    chances = np.ascontiguousarray((flows / flows.sum(axis=0)).T[kinds[order]])
    owners[order] = rounded(chances, rows.weights[order], rows.groups[order])
    return owners


def _repaired(rows: WholeRows, constraint: Constraint, reach: Bools, owners: Ints) -> Ints:
    """The owners, with some rows moved so that the greatest excess is as small as it can be."""
    excesses = _excesses(rows, constraint, owners)
    if excesses.max() <= _TOLERANCE or not len(free := _movable(rows, reach, owners)):
        return owners
    centers, at = np.nonzero(reach[:, free] | (np.arange(len(reach))[:, None] == owners[free]))
    moved, choices = free[at], np.arange(len(at))
    added = constraint.matrix @ scipy.sparse.csr_array(
        (
            rows.weights[moved].astype(float),
            (centers * constraint.groups + rows.groups[moved], choices),
        ),
        (constraint.matrix.shape[1], len(at)),
    )
    stays = centers == owners[moved]
    room = added @ stays.astype(float) - excesses
    once = scipy.sparse.csr_array((np.ones(len(at)), (at, choices)), (len(free), len(at)))
    chosen = _least_excess(added, room, once, _costs(rows)[centers, moved])
    if chosen is None:
        return owners
    repaired = owners.copy()
    repaired[moved[chosen]] = centers[chosen]
    is_better = _excesses(rows, constraint, repaired).max() < excesses.max()
    return repaired if is_better else owners


def _least_excess(added: Any, room: Floats, once: Any, costs: Floats) -> Bools | None:
    """The choices, one for each row of `once`, with `added @ choices` least above `room`."""
    count = len(costs)
    beyond, nothing = -np.ones((added.shape[0], 1)), np.zeros((once.shape[0], 1))
    found = scipy.optimize.milp(
        np.append(costs / once.shape[0], 1e3),
        constraints=[
            scipy.optimize.LinearConstraint(scipy.sparse.hstack([added, beyond]), ub=room),
            scipy.optimize.LinearConstraint(scipy.sparse.hstack([once, nothing]), 1, 1),
        ],
        integrality=np.append(np.ones(count), 0),
        bounds=scipy.optimize.Bounds(0, np.append(np.ones(count), np.inf)),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.5},
    )
    return None if found.x is None else np.asarray(found.x[:count] > 0.5)


def _movable(rows: WholeRows, reach: Bools, owners: Ints) -> Ints:
    """Rows that have a choice, taken in turn from each group at each center and for each other."""
    centers, candidates = np.nonzero(reach & (np.arange(len(reach))[:, None] != owners))
    moves = (rows.groups[candidates] * len(reach) + owners[candidates]) * len(reach) + centers
    order = np.lexsort((rows.spans[centers, candidates], moves))
    turns = np.arange(len(order)) - np.searchsorted(moves[order], moves[order])
    in_turn = candidates[order[np.argsort(turns, kind="stable")]]
    distinct = in_turn[np.sort(np.unique(in_turn, return_index=True)[1])]
    return np.asarray(distinct[np.cumsum(reach[:, distinct].sum(axis=0)) <= _MOST_CHOICES])


def _costs(rows: WholeRows) -> Floats:
    return np.asarray(np.square(rows.spans / (rows.spans.max() or 1.0)))
