"""Coordinates that stand for the values of a column of text, such as `plan=basic`."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints

_MOST_SHOWN = 3

Commonest = dict[str, list[dict[str, float]]]


def categories_in(names: Sequence[str]) -> dict[str, dict[str, int]]:
    """For each column of text, the coordinate of each of its values."""
    found = defaultdict[str, dict[str, int]](dict)
    for j, name in enumerate(names):
        column, _, value = name.partition("=")
        if column and value:
            found[column][value] = j
    return found


def commonest(
    names: Sequence[str], rows: Floats, weights: Floats, owners: Ints, k: int
) -> Commonest:
    """For each column of text and each of k clusters, its commonest values with their shares."""
    totals = np.bincount(owners, weights, k).clip(min=1e-300)
    found: Commonest = {}
    for column, places in categories_in(names).items():
        sums = [np.bincount(owners, weights * rows[:, j], k) for j in places.values()]
        shares = (
            dict(zip(places, own, strict=True)) for own in (sums / totals).T.round(3).tolist()
        )
        ranked = (sorted(own.items(), key=lambda pair: -pair[1])[:_MOST_SHOWN] for own in shares)
        found[column] = [{value: share for value, share in own if share > 0} for own in ranked]
    return found
