"""Where centers may stand: some are fixed, and the others may have to be among candidates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.jit import float_kernel
from pointsketch.sketches.base.limits import MAX_K, whole
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import distances, nearest
from pointsketch.sketches.core.updates import as_matrix

_MOST_COSTS = 20_000_000
"""The search holds a cost for each point and candidate, and so at most 160 MB of them."""

_WORK, _LEAST_KICKS, _MOST_KICKS = 2e8, 3, 60
"""It leaves a local optimum about as often as this many costs can be read."""


@dataclass(frozen=True, eq=False)
class Sites:
    """In a solver's coordinates. Its centers begin with the `fixed`. It is false if all is open."""

    fixed: Floats
    candidates: Floats | None = None

    @classmethod
    def of(cls, fixed: Any, candidates: Any, locate: Callable[[Any], Floats]) -> Self:
        """From a user's arguments. Raises `InputError`."""
        kept = np.empty((0, 0)) if fixed is None else locate(fixed)
        if fixed is not None:
            whole("the number of fixed centers", len(kept), 1, MAX_K)
        if candidates is None:
            return cls(kept)
        offered = np.unique(locate(candidates), axis=0)
        whole("the number of candidates", len(offered), 1, 2**31)
        if fixed is None:
            return cls(offered[:0], offered)
        if kept.shape[1] != offered.shape[1]:
            raise InputError("the fixed centers and the candidates differ in their columns")
        return cls(kept, offered[nearest(offered, kept)[1] > 0])

    def __bool__(self) -> bool:
        return bool(len(self.fixed)) or self.candidates is not None

    @property
    def most_centers(self) -> int:
        return MAX_K if self.candidates is None else len(self.fixed) + len(self.candidates)

    def centers_for(self, k: int) -> int:
        """How many of k centers have a site. Raises `InputError` if more than k are fixed."""
        if len(self.fixed) > k:
            raise InputError(
                f"k counts the fixed centers too, so it must be at least {len(self.fixed)}, not {k}"
            )
        return min(k, self.most_centers)

    def nearest_to(self, centers: Floats) -> Floats:
        """The fixed centers in place of the first, and each other at a near site of its own."""
        free = centers[len(self.fixed) :]
        if self.candidates is not None and len(free):
            free = self.candidates[self._matched(free, self.candidates)]
        return np.vstack([self.fixed, free]) if len(self.fixed) else free

    def with_fixed_first(self, centers: Floats) -> Floats:
        """The same centers, beginning with those that the fixed ones are to replace."""
        if not len(self.fixed):
            return centers
        first = self._matched(self.fixed, centers)
        return np.vstack([centers[first], np.delete(centers, first, axis=0)])

    def shortlist(self, points: Floats, ideal: Floats) -> tuple[Floats, Ints]:
        """The fixed centers and the candidates worth a search, and which are nearest to `ideal`.

        Of too many, those are kept that are among the nearest to one of the `ideal` centers.
        """
        assert self.candidates is not None
        offered, fixed = self.candidates, len(self.fixed)
        if len(offered) > (room := max(_MOST_COSTS // len(points), 2 * len(ideal))):
            ranks = np.full(len(offered), len(offered))
            for center in ideal:
                order = np.argsort(distances(offered, center[None])[0])
                ranks[order] = np.minimum(ranks[order], np.arange(len(offered)))
            offered = offered[np.argsort(ranks, kind="stable")[:room]]
        free = self.with_fixed_first(ideal)[fixed:]
        chosen = self._matched(free, offered) if len(free) else np.empty(0, np.int64)
        return np.vstack([self.fixed, offered]), np.append(np.arange(fixed), fixed + chosen)

    @staticmethod
    def _matched(centers: Floats, places: Floats) -> Ints:
        gaps = np.square(distances(places, centers))
        return np.asarray(scipy.optimize.linear_sum_assignment(gaps)[1], np.int64)


def as_given(centers: Floats, grid: Coordinates, columns: Any, *given: Any) -> Floats:
    """Centers in the user's units, without what the way to a solver and back did to the sites."""
    rows = [as_matrix(each, centers.shape[1], columns) for each in given if each is not None]
    if grid.metric == "cosine" or not rows:
        return centers
    sites = np.vstack(rows)
    found = sites[nearest(grid.locate(centers), grid.locate(sites))[0]]
    same = np.isclose(found, centers, 1e-9, 1e-9 * np.abs(sites).max()).all(axis=1)
    return np.where(np.reshape(same, (-1, 1)), found, centers)


def best_sites(
    costs: Floats, weights: Floats, start: Ints, fixed: int, work: float = _WORK
) -> tuple[Ints, float]:
    """As many rows of `costs` as `start` has, and its first `fixed`, and what the points then pay.

    Each point pays its least cost among them. Swaps reach a local optimum, as in "Fast and Eager
    k-Medoids Clustering", and begin again from there with a few sites drawn anew.
    """
    best, random = start.copy(), np.random.default_rng(0)
    least = _swap(costs, weights, best, fixed)
    changed = min(3, len(start) - fixed, len(costs) - len(start))
    kicks = int(np.clip(work / (3 * costs.size), _LEAST_KICKS, _MOST_KICKS))
    for _ in range(kicks if changed > 1 else 0):
        if not least:
            break
        chosen, others = best.copy(), np.setdiff1d(np.arange(len(costs)), best)
        places = fixed + random.choice(len(start) - fixed, changed, replace=False)
        chosen[places] = random.choice(others, changed, replace=False)
        if (cost := _swap(costs, weights, chosen, fixed)) <= least:
            best, least = chosen, cost
    return best, least


@float_kernel
def _swap(costs: Floats, weights: Floats, chosen: Ints, fixed: int) -> float:
    """Put each site in turn in the place where it saves the most, until none saves anything."""
    count, k = costs.shape[1], len(chosen)
    owners, first, second = np.zeros(count, np.int64), np.empty(count), np.empty(count)
    changes, site, idle, total = np.empty(k), 0, 0, 0.0
    while idle < len(costs):
        if not idle:
            total = _two_cheapest(costs, weights, chosen, owners, first, second)
        saved, is_open = 0.0, False
        for c in range(k):
            changes[c] = 0.0
            is_open |= chosen[c] == site
        for i in range(count):
            cost = costs[site, i]
            if cost < first[i]:
                saved += weights[i] * (first[i] - cost)
            else:
                changes[owners[i]] += weights[i] * (min(cost, second[i]) - first[i])
        closed = k - 1
        for c in range(fixed, k):
            if changes[c] < changes[closed]:
                closed = c
        idle += 1
        if fixed < k and not is_open and saved - changes[closed] > 1e-9 * total:
            chosen[closed], idle = site, 0
        site = (site + 1) % len(costs)
    return total


@float_kernel
def _two_cheapest(
    costs: Floats, weights: Floats, chosen: Ints, owners: Ints, first: Floats, second: Floats
) -> float:
    """Fill in each point's cheapest site and its two least costs. Returns what all of them pay."""
    total = 0.0
    for i in range(len(owners)):
        first[i] = second[i] = 1e300
    for c in range(len(chosen)):
        for i in range(len(owners)):
            cost = costs[chosen[c], i]
            second[i] = min(second[i], max(cost, first[i]))
            if cost < first[i]:
                owners[i], first[i] = c, cost
    for i in range(len(owners)):
        total += weights[i] * first[i]
    return total
