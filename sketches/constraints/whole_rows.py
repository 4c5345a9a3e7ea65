"""Giving each of a known set of rows one center, so that a constraint holds exactly.

A linear program shares the rows out, and may cut a few. An integer program then places the few that
decide whether the rounded shares are legal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.constraints.quotas import Constraint
from pointsketch.sketches.constraints.transport import cheapest_split

TOLERANCE = 1e-6
"""An excess of this much weight is the solver's rounding."""

_MOST_CHOICES = 1500
"""The integer program has about this many variables, with which it takes a second or less."""

_MOST_NODES = 200


@dataclass(frozen=True, eq=False)
class WholeRows:
    """Rows that are each to go to one center. `spans[c, i]` is row i's distance from center c."""

    spans: Floats
    weights: Ints
    groups: Ints

    def excess(self, constraint: Constraint, owners: Ints) -> float:
        """The most weight by which one of the constraint's limits is passed."""
        return float(constraint.excesses(owners, self.groups, self.weights).max())


def cheapest_owners(rows: WholeRows, constraint: Constraint, power: float) -> Ints:
    """Each row's center, with the least excess, and then a low sum of distances to the power.

    The sum is the least that there is if every weight is 1 and only sizes are limited.
    """
    costs = rows.spans**power
    split = cheapest_split(costs, rows.weights.astype(float), rows.groups, constraint)
    owners = split.owners()
    if len(split.points) == len(owners):
        return owners
    # Whole rows cost more than the split. Measuring from it makes the solver's gap one of that.
    paid = np.bincount(split.points, split.amounts * costs[split.centers, split.points])
    regrets = costs + split.prices[:, rows.groups]
    regrets -= regrets.min(axis=0)
    surplus = costs * rows.weights - paid
    return repaired(rows, constraint, np.ones(costs.shape, bool), owners, surplus, regrets, 0.05)


def repaired(
    rows: WholeRows,
    constraint: Constraint,
    reach: Bools,
    owners: Ints,
    costs: Floats,
    regrets: Floats,
    gap: float,
) -> Ints:
    """The owners, with some rows moved within `reach` so that the greatest excess is least.

    The moves with the least `regrets` are tried. Their `costs` are within `gap` of the least.
    """
    excesses = constraint.excesses(owners, rows.groups, rows.weights)
    offered = _offered(rows, reach, owners, regrets)
    if not len(free := np.flatnonzero(offered.any(axis=0))):
        return owners
    centers, at = np.nonzero(offered[:, free] | (np.arange(len(reach))[:, None] == owners[free]))
    moved, choices = free[at], np.arange(len(at))
    added = constraint.matrix @ scipy.sparse.csr_array(
        (
            rows.weights[moved].astype(float),
            (centers * constraint.groups + rows.groups[moved], choices),
        ),
        (constraint.matrix.shape[1], len(at)),
    )
    room = added @ (centers == owners[moved]).astype(float) - excesses
    once = scipy.sparse.csr_array((np.ones(len(at)), (at, choices)), (len(free), len(at)))
    chosen = _least_excess(added, room, once, costs[centers, moved], gap)
    if chosen is None:
        return owners
    found = owners.copy()
    found[moved[chosen]] = centers[chosen]
    return found if rows.excess(constraint, found) <= max(excesses.max(), TOLERANCE) else owners


def _least_excess(added: Any, room: Floats, once: Any, costs: Floats, gap: float) -> Bools | None:
    """The choices, one for each row of `once`, with `added @ choices` least above `room`."""
    count = len(costs)
    beyond, nothing = -np.ones((added.shape[0], 1)), np.zeros((once.shape[0], 1))
    found = scipy.optimize.milp(
        np.append(1e3 * costs / (np.abs(costs).sum() or 1.0), 1e6),
        constraints=[
            scipy.optimize.LinearConstraint(scipy.sparse.hstack([added, beyond]), ub=room),
            scipy.optimize.LinearConstraint(scipy.sparse.hstack([once, nothing]), 1, 1),
        ],
        integrality=np.append(np.ones(count), 0),
        bounds=scipy.optimize.Bounds(0, np.append(np.ones(count), np.inf)),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": gap},
    )
    return None if found.x is None else np.asarray(found.x[:count] > 0.5)


def _offered(rows: WholeRows, reach: Bools, owners: Ints, regrets: Floats) -> Bools:
    """Moves that are worth trying, taken in turn for each group from each center to each other."""
    k, offered = len(reach), np.zeros(reach.shape, bool)
    centers, points = np.nonzero(reach & (np.arange(k)[:, None] != owners))
    moves = (rows.groups[points] * k + owners[points]) * k + centers
    order = np.lexsort((regrets[centers, points], moves))
    turns = np.arange(len(order)) - np.searchsorted(moves[order], moves[order])
    early = order[turns < _MOST_CHOICES]
    ranks = regrets[centers[early], points[early]], turns[turns < _MOST_CHOICES]
    chosen = early[np.lexsort(ranks)[: _MOST_CHOICES // 2]]
    offered[centers[chosen], points[chosen]] = True
    return offered
