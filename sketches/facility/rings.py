"""Exact counts of the points in rings around some probes, and the radii that they imply."""

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.jit import float_kernel, inline
from pointsketch.sketches.core.distances import measure
from pointsketch.sketches.tables import field

RINGS = 112
"""Ring 0 is distance 0. After it come two rings for each doubling of the squared distance."""

_STRAYS = RINGS - 1
"""No distance reaches this ring. In random order it holds the points that are nearest to its probe
and yet beyond its reach, which nothing in the first half may stand for."""

_FRACTION = 64
"""Distances are summed in whole multiples of 1/64 step."""

_TILE = 256

_OUTER_EDGES = np.sqrt(2.0 ** (np.arange(RINGS) // 2) * (1 + np.arange(RINGS) % 2 / 2))


def balls_of(table: Ints) -> tuple[Floats, Floats]:
    """For each probe and ring, the mass out to that ring, and the sum of its distances."""
    rings = field.signed(table)
    rings[:, _STRAYS] = 0
    sums = np.cumsum(rings, axis=1, dtype=np.float64)
    return sums[..., 0], sums[..., 1] / _FRACTION


def strays_of(table: Ints) -> Floats:
    """For each probe, the sum of its strays' distances."""
    return np.asarray(field.signed(table[:, _STRAYS, 1]) / _FRACTION)


def radius_bounds(masses: Floats, moments: Floats, opening_cost: float) -> tuple[Floats, Floats]:
    """Certain lower and upper bounds on each probe's radius, from `balls_of`.

    What a ball of radius t pays is convex in t, and known at the rings' edges. The tangents there
    reach the opening cost too late, and the chord between them too soon.
    """
    tangents = (opening_cost + moments) / np.maximum(masses, 1e-300)
    upper = np.where(tangents > 0, tangents, np.inf).min(axis=1)
    edges = np.append(0.0, _OUTER_EDGES)
    paid = np.column_stack([np.zeros(len(masses)), masses * _OUTER_EDGES - moments])
    after = np.maximum((paid >= opening_cost).argmax(axis=1), 1)
    below, above = (paid[np.arange(len(paid)), at] for at in (after - 1, after))
    chords = edges[after - 1] + np.diff(edges)[after - 1] * (opening_cost - below) / (above - below)
    return np.minimum(chords, upper), upper


@float_kernel
def count_rings(
    table: Ints, columns: Floats, weights: Ints, probes: Floats, reaches: Floats, strays: bool
) -> None:
    """Add each point's weight, and weighted distance, to its ring around each probe in reach.

    The squared distances are whole numbers below 2^53, so they are exact in any order of summing.
    With `strays`, a point that its nearest probe does not reach goes to that one's last ring.
    """
    squares, near = np.empty(_TILE), np.empty(_TILE, np.uint64)
    patterns, least, owners = squares.view(np.int64), np.empty(_TILE), np.zeros(_TILE, np.int64)
    for start in range(0, len(weights), _TILE):
        size = min(_TILE, len(weights) - start)
        for p in range(len(probes)):
            measure(columns, start, probes[p], squares[:size])
            reach, rings, count = reaches[p], table[p], 0
            for i in range(size):
                count += squares[i] <= reach
            _note_nearest(p, squares, size if strays else 0, least, owners)
            if count:
                count = 0
                for i in range(size):
                    near[count] = i
                    count += squares[i] <= reach
            for i in near[:count]:
                ring = max((patterns[i] >> 51) - 2045, 0)  # the exponent and one more bit
                _count(rings[ring], squares[i], weights[start + np.int64(i)])
        for at in range(size if strays else 0):
            if least[at] > reaches[owners[at]]:
                _count(table[owners[at], _STRAYS], least[at], weights[start + at])


@inline
def _note_nearest(probe: int, squares: Floats, size: int, least: Floats, owners: Ints) -> None:
    for i in range(size):
        if not probe or squares[i] < least[i]:
            least[i], owners[i] = squares[i], probe


@inline
def _count(ring: Ints, square: float, copies: int) -> None:
    weight, span = field.to_residue(copies), int(np.sqrt(square) * _FRACTION)
    ring[0] = field.add(ring[0], weight)
    ring[1] = field.add(ring[1], span if weight == 1 else field.multiply(weight, span))
