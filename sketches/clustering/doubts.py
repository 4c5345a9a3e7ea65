"""Whether better centers exist than a partition's cells let the solver see."""

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats
from pointsketch.sketches.base.notices import (
    Notice,
)
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.partition import Partition
from pointsketch.sketches.core.coordinates import Coordinates
from pointsketch.sketches.core.distances import PointSet, nearest
from pointsketch.sketches.tables.sample import Z_95

_LEAST_TOLERANCE = 0.03
"""A doubt is worth a warning when it concerns more than ε of the cost, and more than this share.
Two runs of an offline solver often differ by as much."""

_CROWDED = 2.0
"""A cell that costs as much as this many clusters should have been split."""

_ROUND = 4.0
"""Up to this many times the usual variance, a cell may be one round cloud. In high dimension
splitting that gains next to nothing."""

_MOSTLY_WITHIN = 0.5
"""Cells can misplace every center a little only if most of the cost lies within them."""

_MISFIT, _MISFIT_ADRIFT = 0.02, 0.005
"""The sure gain from one more step of Lloyd's method at which to warn; the second holds once the
cells' means have left their anchors. On text embeddings a step gains about a third of the excess
cost: under 0.01 with a guide that fits, and 0.02 to 0.05 with one fitted to other data."""

_ADRIFT = 0.075
"""The share of the points' squared distances from their anchors that is common to a whole cell. It
was 0.04 with a guide that fits, and at least 0.1 with one fitted to other data."""


def tolerance_of(partition: Partition) -> float:
    return max(partition.epsilon, _LEAST_TOLERANCE)


def coarse_cells(
    partition: Partition, picture: Clouds, lumps: Bools, centers: Floats, k: int, power: int
) -> list[Notice]:
    """Warn if splitting some of the clouds that the solver saw might save more than the tolerance.

    A split takes a center from elsewhere, so it must gain more than the least useful one does.
    It is taken to save half of the cloud's cost.

    `lumps` are the clouds that are known to be a few heavy points.
    """
    owners, first, second = PointSet(picture.means).two_nearest(centers)
    costs, own = picture.costs(first, power), picture.costs(np.zeros(len(picture)), power)
    gains = own
    if len(centers) == k > 1:
        losses = picture.costs(np.maximum(second, first), power) - costs
        spare = np.sort(np.bincount(owners, losses, k))
        if_round = picture.weights * (_ROUND * partition.usual_variance) ** (power / 2)
        split = np.where(lumps, own * (power == 2), own - if_round)
        split = np.sort(np.maximum(split, own - _CROWDED * costs.sum() / k))[::-1][:k]
        gains = (split - spare[: len(split)]).clip(min=0)
    if k == 1 or gains.sum() / 2 <= tolerance_of(partition) * costs.sum():
        return []
    text = "many of the points fall in a few cells of the sketch, so better centers may well exist"
    return [Notice("coarse-cells", text, *partition.remedy)]


def misfit(partition: Partition, centers: Floats, power: int) -> list[Notice]:
    """Warn if sampled points, which had no say in the centers, would surely improve them."""
    cells, drawn = partition.cells, partition.drawn
    whole = cells.costs(nearest(cells.means, centers)[1] ** 2, power).sum()
    within = cells.costs(np.zeros(len(cells)), power)[~partition.unexplained].sum()
    if not drawn.any() or within <= _MOSTLY_WITHIN * whole:
        return []
    points, weights = partition.sample.points[drawn], partition.stand_for[drawn]
    gain, margin = _next_gain(points, weights, centers, power, partition.grid)
    share = gain - margin
    if share <= (_MISFIT_ADRIFT if partition.drift > _ADRIFT else _MISFIT):
        return []
    text = (
        "the data has drifted from the guide, or the guide is too small, so better centers "
        f"would cost at least {share:.1%} less"
    )
    return [Notice("drifted-guide", text, *partition.remedy)]


def _next_gain(
    points: Floats, weights: Floats, centers: Floats, power: int, grid: Coordinates
) -> tuple[float, float]:
    """About what share of the cost an exact step of Lloyd's method would save, and a 95% margin.

    Two points of a cluster pull its center in unrelated directions if it is where it should be.
    The mean product of their pulls is the square of the step, without any bias from sampling.
    """
    owners, spans = nearest(points, centers)
    if np.bincount(owners, minlength=1).max() < 2 or not spans.any():
        return 0.0, 0.0
    homes, nudge = centers[owners], 1e-3
    # Only the part of a pull that lies along the metric's sphere can move a center.
    pulls = (grid.project(homes + nudge * (points - homes)) - homes) / nudge
    usual = np.sqrt(np.average(spans**2, weights=weights))
    pulls /= np.maximum(spans, 1e-6 * usual)[:, None] if power == 1 else usual
    pulls *= weights[:, None]
    totals = np.zeros_like(centers)
    np.add.at(totals, owners, pulls)
    used, sizes = np.unique(owners), np.bincount(owners, weights)
    own = np.bincount(owners, np.square(pulls).sum(axis=1))
    products = (np.square(totals[used]).sum(axis=1) - own[used]) / sizes[used]
    pairs = float((sizes[used] - np.bincount(owners, weights**2)[used] / sizes[used]).sum())
    return float(products.sum()) / pairs, Z_95 * float(np.linalg.norm(products)) / pairs
