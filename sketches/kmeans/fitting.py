"""Fitting a stage to the rows that no stage reaches.

It is k-means by splitting. Each round draws rows by their cost, cuts the cell of each towards it,
and takes a step of Lloyd's method. All its randomness comes from our own hash.
"""

import math
from dataclasses import dataclass

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.core.distances import Singles
from pointsketch.sketches.kmeans.search import Index
from pointsketch.sketches.kmeans.stage import Frame, Lattice, Stage
from pointsketch.sketches.tables.hashing import salts

_LEAST_ROWS_PER_ANCHOR = 4
"""With fewer, an anchor would be fitted to its own rows, and say little of later ones."""

_LAST_STEPS = 3

_TOWARDS = 1 / 8
"""A new anchor starts this share of the way to its row. In high dimension one on the row itself
would be further from every other row than any mean is, and would never gain a second."""

_HELD_OUT, _MOST_HELD_OUT = 8, 2048
"""One row in so many has no say in the anchors, and shows how far they must reach."""

_REACHED, _LEAST_REACH, _MOST_REACH = 0.995, 1.5, 25.0
"""An anchor should reach this share of the rows like its own. Its squared reach is between these
multiples of its rows' variance, so that a new cluster stays loose unless it is near."""

_LEAST_MEMBERS = 4
"""Fewer rows are better left loose, since they are then exact: outliers, and very heavy rows."""

_TOLERANCE = 1 / 16
"""An anchor is rounded by this share of its rows' deviation, so that it takes few bytes."""

_FURTHEST = 2.0**40
"""A row this many units from the origin is left to a later stage, as float32 could overflow."""


@dataclass(frozen=True, eq=False)
class Request:
    """How many `anchors` a stage may have, and the squared distance below which no cell is cut.

    Every anchor reaches at least that `floor`. While there are fewer than `own_anchors`, cells are
    cut down to `own_floor`. At most `spare_rows` rows are left loose on purpose.
    """

    anchors: int
    floor: float
    own_anchors: int
    own_floor: float
    probes: int
    spare_rows: int
    seed: int


def fit(points: Floats, weights: Floats, request: Request) -> Stage:
    """A stage for distinct rows in random order, with positive weights. It reaches most of them."""
    frame = Frame.around(points)
    places = frame.apply(points)
    near = np.abs(places).max(axis=1) < _FURTHEST
    places, weights = places[near], weights[near]
    held_out = min(len(places) // _HELD_OUT, _MOST_HELD_OUT)
    floor, own_floor = np.ldexp([request.floor, request.own_floor], -2 * frame.unit).clip(
        max=_FURTHEST**2
    )
    rows = _Rows(places[held_out:], weights[held_out:], request.probes, request.seed)
    most = max(min(request.anchors, len(rows.weights) // _LEAST_ROWS_PER_ANCHOR), 1)
    heads, anchors = rows.cut(most, floor, request.own_anchors, own_floor)
    owners, squares = rows.nearest(anchors, heads)
    typical = _means_by(owners, squares, rows.weights, len(anchors))
    tolerances = _TOLERANCE * np.sqrt(np.maximum(typical, own_floor / 16) / places.shape[1])
    lattice = Lattice.near(anchors, tolerances)
    coarse = Lattice.near(heads, np.full(len(heads), np.quantile(tolerances, 0.1, method="lower")))
    everything = _Rows(places, weights, request.probes, request.seed)
    owners, squares = everything.nearest(lattice.singles, coarse.singles)
    members = np.bincount(owners, minlength=len(anchors))
    variances = _variances(owners[held_out:], squares[held_out:], rows.weights, len(anchors))
    ratios = squares[:held_out] / np.maximum(variances[owners[:held_out]], 1e-300)
    ratios = ratios[(squares[:held_out] > floor) & (members[owners[:held_out]] >= _LEAST_MEMBERS)]
    missed = int(held_out * (1 - _REACHED))
    factor = np.sort(ratios)[-1 - missed] if len(ratios) > missed else 0.0
    factor = min(max(factor, _LEAST_REACH), _MOST_REACH)
    used = _worth_keeping(members, request.spare_rows)
    reaches = np.sqrt(np.maximum(factor * variances, floor))[used]
    # The anchor of a stage is rounded in its points' own units, and must still reach its rows.
    ulps = np.abs(frame.origin).max() * 2.0**-50 * math.sqrt(places.shape[1])
    reaches = np.ldexp(reaches, frame.unit) + ulps
    return Stage.of(frame, coarse, lattice[used], reaches, request.probes)


def distances(clouds: Clouds, k: int, probes: int, seed: int) -> Floats:
    """About how far each cloud's points are from the nearest of k good centers."""
    frame = Frame.around(clouds.means)
    rows = _Rows(
        frame.apply(clouds.means).clip(-_FURTHEST, _FURTHEST), clouds.weights, probes, seed
    )
    heads, centers = rows.cut(k)
    return np.sqrt(np.ldexp(rows.nearest(centers, heads)[1], 2 * frame.unit) + clouds.variances)


class _Rows:
    """Weighted rows in a frame."""

    def __init__(self, places: Floats, weights: Floats, probes: int, seed: int) -> None:
        self._places, self.weights = np.ascontiguousarray(places), weights
        self._singles = self._places.astype(np.float32)
        self._probes, self._seed = probes, seed

    def cut(
        self, most: int, floor: float = 0.0, own: int = 0, own_floor: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Heads and at most so many anchors, with floors as in a `Request`."""
        owners, heads, steps_left = np.zeros(len(self.weights), np.int64), None, _LAST_STEPS
        anchors = _centroids(self._places, self.weights, owners, 1)
        for round_ in range(2 * most.bit_length() + 4 + _LAST_STEPS):
            if heads is None and 2 * len(anchors) ** 2 >= most * self._probes:
                heads = anchors
            squares = _squares(self._places, anchors, owners)
            wanted = min(len(anchors) * 2 // 3 + 1, most - len(anchors))
            if len(anchors) < own:  # by weight alone, lest a few far rows take them all
                odds, wanted = (squares > own_floor).astype(float), min(wanted, own - len(anchors))
            else:
                odds = np.where(squares > floor, squares, 0)
            drawn = self._draw(odds, wanted, round_)
            is_idle = len(drawn) * 50 <= len(anchors)
            if is_idle and not (steps_left := steps_left - 1):
                break
            own = 0 if is_idle else own
            cut = anchors[owners[drawn]]
            anchors = np.vstack([anchors, cut + _TOWARDS * (self._places[drawn] - cut)])
            owners = self.nearest(anchors, anchors[:1] if heads is None else heads)[0]
            used, owners = np.unique(owners, return_inverse=True)
            anchors = _centroids(self._places, self.weights, owners, len(used))
        return anchors[:1] if heads is None else heads, anchors

    def nearest(self, anchors: Floats | Singles, heads: Floats | Singles) -> tuple[Ints, Floats]:
        index = Index.of(anchors.astype(np.float32), heads.astype(np.float32), self._probes)
        owners = index.owners(self._singles)
        return owners, _squares(self._places, anchors.astype(np.float64), owners)

    def _draw(self, squares: Floats, count: int, round_: int) -> Ints:
        """Up to `count` distinct rows: half by their cost in k-means, and half in k-median."""
        if not count or not squares.any():
            return np.empty(0, np.int64)
        costs = self.weights * squares, self.weights * np.sqrt(squares)
        ends = np.cumsum(costs[0] / ordered_sum(costs[0]) + costs[1] / ordered_sum(costs[1]))
        marks = (salts(self._seed, f"stage {round_}", count) & 2**53 - 1) / 2**53 * ends[-1]
        return np.unique(np.searchsorted(ends[:-1], marks, side="right"))


def ordered_sum(values: Floats) -> float:
    """In their order, which NumPy's own sum does not keep to on every processor."""
    return float(np.cumsum(values)[-1])


def _means_by(owners: Ints, values: Floats, weights: Floats, count: int) -> Floats:
    totals = np.bincount(owners, weights, count)
    return np.asarray(np.bincount(owners, weights * values, count) / np.maximum(totals, 1e-300))


def _variances(owners: Ints, squares: Floats, weights: Floats, count: int) -> Floats:
    """The mean squared distance from each anchor of rows like its own, but not fitted to."""
    members = np.bincount(owners, minlength=count)
    return _means_by(owners, squares, weights, count) * (members + 1) / np.maximum(members - 1, 1)


def _worth_keeping(members: Ints, spare_rows: int) -> Bools:
    order = np.argsort(members, kind="stable")[:-1]
    lonely = (members[order] < _LEAST_MEMBERS) & (np.cumsum(members[order]) <= spare_rows)
    return ~np.isin(np.arange(len(members)), order[lonely])


@kernel
def _squares(places: Floats, anchors: Floats, owners: Ints) -> Floats:
    """In four sums of a fixed order, so that the additions need not wait for each other."""
    squares, fours = np.empty(len(places)), places.shape[1] // 4 * 4
    for i in range(len(places)):
        row, anchor = places[i], anchors[owners[i]]
        a = b = c = d = 0.0
        for j in range(0, fours, 4):
            a += (row[j] - anchor[j]) ** 2
            b += (row[j + 1] - anchor[j + 1]) ** 2
            c += (row[j + 2] - anchor[j + 2]) ** 2
            d += (row[j + 3] - anchor[j + 3]) ** 2
        for j in range(fours, len(row)):
            a += (row[j] - anchor[j]) ** 2
        squares[i] = (a + b) + (c + d)
    return squares


@kernel
def _centroids(places: Floats, weights: Floats, owners: Ints, count: int) -> Floats:
    sums, totals = np.zeros((count, places.shape[1])), np.zeros(count)
    for i in range(len(places)):
        row, total, weight = places[i], sums[owners[i]], weights[i]
        totals[owners[i]] += weight
        for j in range(len(row)):
            total[j] += weight * row[j]
    for a in range(count):
        for j in range(places.shape[1]):
            sums[a, j] /= totals[a]
    return sums
