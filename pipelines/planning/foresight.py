"""Growing a `KMeansSketch`'s guide in the first pass, so that few rows have to be shuffled.

One guide serves every key and window only if they are alike. Otherwise the workers get none, and
each key's total grows its own from the rows.
"""

import numpy as np

from pointsketch.pipelines.planning.job import Job
from pointsketch.sketches import KMeansSketch
from pointsketch.sketches.toolkit import Pilot, nearest, rows_to_foresee, space_of
from pointsketch.transforms.toolkit import guide_for, usable_rows

_PROBES, _NEIGHBOURS, _MOST_OWN_NEIGHBOURS = 1000, 8000, 1.5
"""Keys and windows are alike if a row's nearest neighbour is in its own at most this many times as
often as by chance. Each then reaches about two thirds of the guide's cells, or more."""

_LUCK = 4
"""So few rows of a pilot prove nothing."""


def foreseen(job: Job, like: KMeansSketch, pilot: Pilot | None) -> KMeansSketch:
    """The empty sketch for the workers."""
    if pilot is None or job.windowing.gap or not _are_alike(pilot, like):
        return like
    return guide_for(like, pilot)


def _are_alike(pilot: Pilot, like: KMeansSketch) -> bool:
    """Whether the keys and windows are large, and each is spread over much of the data."""
    usable = usable_rows(like, pilot)
    slots = np.unique(pilot.slots[usable], return_inverse=True)[1]
    shares = np.bincount(slots) / max(len(slots), 1)
    if len(shares) <= 1:
        return True
    usual = np.median(shares)
    if usual * len(slots) < _LUCK or usual * pilot.distinct < rows_to_foresee(like) / 2:
        return False
    points = space_of(like).locate(pilot.rows[np.flatnonzero(usable)[: _PROBES + _NEIGHBOURS]])
    probes = min(_PROBES, len(points) // 2)
    probed = slots[:probes]
    own = slots[probes:][nearest(points[:probes], points[probes:])[0]] == probed
    found, by_chance = (np.bincount(probed, each, len(shares)) for each in (own, shares[probed]))
    found, by_chance = np.append(found, found.sum()), np.append(by_chance, by_chance.sum())
    return bool(
        (found <= _MOST_OWN_NEIGHBOURS * by_chance + _LUCK * (1 + np.sqrt(by_chance))).all()
    )
