"""Placing facilities by the thousand, where adding them one at a time would be too slow.

Points open facilities at random, in proportion to what they pay, as in "Online Facility Location"
(Meyerson, 2001). Rounds of local search follow: facilities that do not pay for themselves close,
the others move towards their clients' medians, and points that pay too much open new ones.
"""

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.clustering.solver import recenter

_TREE_DIMENSION = 8
"""Up to here a k-d tree finds neighbours sooner than matrix products do."""

_WORK = 10**10
"""The multiplications, about a second's worth, that the rounds of local search may take."""

_LEAST_ROUNDS, _MOST_ROUNDS = 2, 12
"""These bound the work, whatever `_WORK` would allow."""

_PRODUCT_ENTRIES = 2**20


def place_many(points: Floats, weights: Floats, opening_cost: float) -> Floats:
    """Facilities for distinct weighted points, in time about points × facilities × dimension."""
    random = np.random.default_rng(0)
    centers = points[[weights.argmax()]]
    spans = np.linalg.norm(points - centers, axis=1)
    # Batches double, so that few of one batch open side by side.
    turns = -np.log2(1 - random.random(len(points))).astype(int).astype(float)
    for turn in np.unique(turns):
        opens = (turns == turn) & (weights * spans > opening_cost * random.random(len(points)))
        if opens.any():
            centers = np.vstack([centers, points[opens]])
            spans = np.minimum(spans, nearest_two(points, points[opens])[1][:, 0])
    dimension = points.shape[1]
    work = points.size * (len(centers) if dimension > _TREE_DIMENSION else 5000)
    for _ in range(int(np.clip(_WORK // work, _LEAST_ROUNDS, _MOST_ROUNDS))):
        centers = _improved(points, weights, centers, opening_cost)
    return centers


def nearest_two(points: Floats, centers: Floats) -> tuple[Ints, Floats]:
    """Each point's two nearest centers and their distances, by row. A lone center has ∞ second."""
    if points.shape[1] <= _TREE_DIMENSION or len(centers) == 1:
        spans, owners = scipy.spatial.KDTree(centers).query(points, 2)
        return np.minimum(owners, len(centers) - 1), spans
    middle = centers.mean(axis=0)
    shifted = centers - middle
    norms, owners = np.square(shifted).sum(axis=1), np.empty((len(points), 2), np.int64)
    step = max(_PRODUCT_ENTRIES // len(centers), 64)
    for start in range(0, len(points), step):
        squares = 2 * (middle - points[start : start + step]) @ shifted.T
        squares += norms
        first = owners[start : start + step, 0] = squares.argmin(axis=1)
        squares[np.arange(len(first)), first] = np.inf
        owners[start : start + step, 1] = squares.argmin(axis=1)
    spans = [np.linalg.norm(points - centers[column], axis=1) for column in owners.T]
    return owners, np.column_stack(spans)


def _improved(points: Floats, weights: Floats, centers: Floats, opening_cost: float) -> Floats:
    """One round: close, recenter and open."""
    owners, spans = nearest_two(points, centers)
    losses = np.bincount(owners[:, 0], weights * (spans[:, 1] - spans[:, 0]), len(centers))
    closed = _closed(owners, losses.astype(np.float64), opening_cost)
    moves = closed[owners[:, 0]]
    homes = np.where(moves, owners[:, 1], owners[:, 0])
    paid = np.where(moves, spans[:, 1], spans[:, 0])
    for _ in range(3):
        centers = recenter(points, weights, homes, paid**2, centers, 1)
        paid = np.linalg.norm(points - centers[homes], axis=1)
    # Of each facility's clients, the one that pays most opens its own if that is cheaper.
    order = np.argsort(-weights * paid, kind="stable")
    dearest = order[np.unique(homes[order], return_index=True)[1]]
    opens = dearest[(weights * paid)[dearest] > opening_cost]
    return np.vstack([centers[~closed], points[opens]])


def _closed(owners: Ints, losses: Floats, opening_cost: float) -> Bools:
    """The facilities to close, least useful first, sparing those that take over their clients."""
    fallbacks = owners[np.argsort(owners[:, 0], kind="stable"), 1]
    starts = np.append(0, np.bincount(owners[:, 0], minlength=len(losses)).cumsum())
    candidates = np.argsort(losses, kind="stable")[: np.count_nonzero(losses < opening_cost)]
    return _close_in_turn(candidates, fallbacks, starts)


@kernel
def _close_in_turn(candidates: Ints, fallbacks: Ints, starts: Ints) -> Bools:
    """Facility c's clients would go to `fallbacks[starts[c] : starts[c + 1]]`."""
    closed, spared = np.zeros(len(starts) - 1, np.bool_), np.zeros(len(starts) - 1, np.bool_)
    for center in candidates:
        mine = fallbacks[starts[center] : starts[center + 1]]
        needed = spared[center]
        for other in mine:
            needed |= closed[other]
        if not needed:
            closed[center] = True
            for other in mine:
                spared[other] = True
    return closed
