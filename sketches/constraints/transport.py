"""The cheapest way to share weighted points among centers under a constraint.

That is a linear program with a variable for each point and center. Its dual is a price for each
center and group, at which every point wants the center that it gets. While prices stay within a
box, only the points near a border can change their minds, so the program for that box is small. The
box moves until it holds the best prices, as in "The Boxstep Method for Large-Scale Optimization".
"""

from dataclasses import dataclass

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import NoAnswerError
from pointsketch.sketches.constraints.quotas import Constraint

_FIRST_MOVES, _MOVES_PER_CENTER = 300, 10
"""The first box admits this many moves. With fewer, the call takes longer than the solver."""

_MANY_POINTS, _THINNING = 20_000, 8
"""With more points than this, the search begins at the prices for every eighth one."""

_MOST_BOXES = 100
_TIE = 1e-9

UNSOLVED = "the linear program for these quotas could not be solved; loosen them"


@dataclass(frozen=True, eq=False)
class Flows:
    """`amounts[e]` of point `points[e]` goes to `centers[e]`. Few points have several parts."""

    points: Ints
    centers: Ints
    amounts: Floats
    prices: Floats
    """`prices[c, g]` is what center c adds to the cost of a point of group g."""

    def cost(self, costs: Floats) -> float:
        return float(self.amounts @ costs[self.centers, self.points])

    def owners(self) -> Ints:
        """For each point, the center that has the most of it."""
        owners, order = np.empty(self.points.max() + 1, np.int64), np.argsort(self.amounts)
        owners[self.points[order]] = self.centers[order]
        return owners


def cheapest_split(
    costs: Floats, weights: Floats, groups: Ints, constraint: Constraint, start: Flows | None = None
) -> Flows:
    """`costs[c, i]` is for each unit of point i at center c. Raises `NoAnswerError`.

    It is quicker with the `start` that this gave for similar costs under the same constraint.
    """
    (k, count), everyone = costs.shape, np.arange(costs.shape[1])
    nearest, prices = costs.argmin(axis=0), np.zeros((k, constraint.groups))
    if constraint.excesses(nearest, groups, weights).max() <= _TIE * weights.min():
        return Flows(everyone, nearest, weights, prices)
    if start is None and count > _MANY_POINTS:
        few = slice(None, None, _THINNING)
        scaled = _with_shares_of(weights[few], groups[few], weights, groups)
        if scaled is not None:
            start = cheapest_split(costs[:, few], scaled, groups[few], constraint)
    prices = prices if start is None else start.prices
    wanted, width = max(_FIRST_MOVES, _MOVES_PER_CENTER * k, int(4 * (count * k) ** 0.5)), 0.0
    for _ in range(_MOST_BOXES):
        box = _Box(costs, weights, groups, constraint, prices)
        width = box.width_for(wanted) or max(4 * width, box.widest)
        split, is_legal = box.solved(width)
        if is_legal:
            return split
        prices, wanted = split.prices, 2 * wanted
    raise NoAnswerError(UNSOLVED)


def _with_shares_of(
    some: Floats, their_groups: Ints, weights: Floats, groups: Ints
) -> Floats | None:
    """Some of the weights, scaled so that each group has its total. None if one is absent."""
    totals = np.bincount(groups, weights)
    shown = np.bincount(their_groups, some, len(totals))
    if ((shown == 0) & (totals > 0)).any():
        return None
    return np.asarray(some * totals[their_groups] / shown[their_groups])


class _Box:
    """The program near these prices, in terms of moves away from each point's favourite center."""

    def __init__(
        self, costs: Floats, weights: Floats, groups: Ints, constraint: Constraint, prices: Floats
    ) -> None:
        self._costs, self._weights, self._groups = costs, weights, groups
        self._constraint, self._prices = constraint, prices
        regrets = costs + (prices[:, groups] if constraint.groups > 1 else prices)
        self._owners = regrets.argmin(axis=0)
        own = self._owners, np.arange(len(weights))
        regrets -= regrets[own]
        self._tie = _TIE * float(np.abs(prices).max())
        self.widest = max(float(regrets.max()), 1e3 * self._tie) or 1.0
        regrets[own] = np.inf
        self._regrets = regrets

    def width_for(self, moves: int) -> float | None:
        """That of the box which admits so many moves beside ties, unless that is all of them."""
        ties = int(np.count_nonzero(self._regrets <= 1e3 * self._tie))
        if ties + moves >= self._regrets.size - len(self._weights):
            return None
        return float(np.partition(self._regrets, ties + moves, axis=None)[ties + moves])

    def solved(self, width: float) -> tuple[Flows, bool]:
        """The best split if a load may also be bought or sold, at half the width from its price.

        With it comes whether none was, in which case it is the best of all.
        """
        free = np.flatnonzero((self._regrets <= width).any(axis=0))
        regrets = np.where(self._regrets[:, free] <= width, self._regrets[:, free], np.inf)
        kinds, first = self._kinds(free, regrets, width)
        centers, of_kind = np.nonzero(np.isfinite(regrets[:, first]))
        supplies = np.bincount(kinds, self._weights[free]).astype(np.float64)
        moved, prices, is_legal = self._moves(free[first], supplies, of_kind, centers, width)
        flows = np.zeros((len(first), len(self._costs)))
        flows[of_kind, centers] = moved
        return Flows(*self._parts(free, kinds, flows), prices), is_legal

    def _kinds(self, free: Ints, regrets: Floats, width: float) -> tuple[Ints, Ints]:
        """Points with the same choices, as copies have: each one's kind, and each kind's first."""
        steps = np.where(np.isfinite(regrets), np.rint(regrets / width / _TIE), -1)
        keys = np.ascontiguousarray(np.vstack([steps, self._owners[free], self._groups[free]]).T)
        _, first, kinds = np.unique(
            keys.view(f"V{keys[0].nbytes}")[:, 0], return_index=True, return_inverse=True
        )
        return kinds, first

    def _moves(
        self, examples: Ints, supplies: Floats, kinds: Ints, centers: Ints, width: float
    ) -> tuple[Floats, Floats, bool]:
        """How much of kind `kinds[e]` moves to `centers[e]`, the prices, and if that is legal."""
        constraint, points = self._constraint, examples[kinds]
        owners, groups = self._owners[points], self._groups[points]
        count, loads = len(points), self._prices.size
        edges, trades = np.arange(count), np.arange(loads)
        places = [at * constraint.groups + groups for at in (centers, owners)]
        changes = scipy.sparse.csr_array(
            (
                np.repeat([1.0, -1.0, -1.0, 1.0], [count, count, loads, loads]),
                (
                    np.concatenate([*places, trades, trades]),
                    np.concatenate([edges, edges, count + trades, count + loads + trades]),
                ),
            ),
            (loads, count + 2 * loads),
        )
        torn = np.bincount(kinds) > 1  # the others' one move needs only its bound
        among = torn[kinds]
        once = scipy.sparse.csr_array(
            (np.ones(among.sum()), ((np.cumsum(torn) - 1)[kinds[among]], edges[among])),
            (torn.sum(), count + 2 * loads),
        )
        prices, losses = self._prices.ravel(), self._costs[centers, points]
        losses = losses - self._costs[owners, points]
        # The solver's tolerances are absolute.
        mass = float(np.median(supplies))
        unit = max(float(np.median(self._regrets[centers, points])), 1e-6 * width)
        room = -constraint.excesses(self._owners, self._groups, self._weights)
        most = np.append(supplies[kinds] / mass, np.full(2 * loads, np.inf))
        found = scipy.optimize.linprog(
            np.concatenate([losses, width / 2 + prices, width / 2 - prices]) / unit,
            A_ub=scipy.sparse.vstack([constraint.matrix @ changes, once]),
            b_ub=np.append(room, supplies[torn]) / mass,
            bounds=np.column_stack([np.zeros(len(most)), most]),
            method="highs-ds",
            options={"presolve": False},
        )
        if not found.success:
            raise NoAnswerError(UNSOLVED)
        multipliers = -found.ineqlin.marginals[: len(room)].clip(max=0) * unit
        prices = (constraint.matrix.T @ multipliers).reshape(self._prices.shape)
        is_legal = found.x[count:].sum() <= 1e-6 + 1e-13 * self._weights.sum() / mass
        return found.x[:count].clip(min=0) * mass, prices, bool(is_legal)

    def _parts(self, free: Ints, kinds: Ints, flows: Floats) -> tuple[Ints, Ints, Floats]:
        """Each kind's flows, taken from its points one after another. The rest stays."""
        order = np.argsort(kinds, kind="stable")
        free, kinds = free[order], kinds[order]
        weights = self._weights[free]
        starts = np.cumsum(weights) - weights
        starts -= starts[np.searchsorted(kinds, kinds)]
        reached = (np.cumsum(flows, axis=1)[kinds] - starts[:, None]).clip(0, weights[:, None])
        taken, left = np.diff(reached, axis=1, prepend=0), self._weights.copy()
        left[free] -= reached[:, -1]
        at, centers = np.nonzero(taken > _TIE * weights[:, None])
        stay = np.flatnonzero(left > _TIE * self._weights)
        return (
            np.append(stay, free[at]),
            np.append(self._owners[stay], centers),
            np.append(left[stay], taken[at, centers]),
        )
