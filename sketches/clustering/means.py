"""Each cluster's mean of a measure, with a 95% interval: from a sample, or from sums over cells."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints, dot
from pointsketch.sketches.clustering.partition import UNSEEN, Partition
from pointsketch.sketches.clustering.pricing import runners_up
from pointsketch.sketches.core.distances import PointSet
from pointsketch.sketches.tables.sample import Z_95, Sample, margin_of

Mean = tuple[float | None, list[float] | None]
"""None where nothing is known, and the interval's two ends."""


def sampled_mean(sample: Sample, values: Floats, members: Ints) -> Mean:
    """The members' weighted mean. An interval takes at least two of a sample.

    A rare value may be missing from them, and then so is its variance. By the rule of three, the
    interval also has room for a few more points with the most extreme values of any cluster.
    """
    members = members[np.isfinite(values[members])]
    if not len(members):
        return None, None
    shares = sample.weights[members] / sample.weights[members].sum()
    mean, chances = float(shares @ values[members]), sample.chances[members]
    if sample.exact:
        return mean, [mean, mean]
    least, most = float(np.nanmin(values)), float(np.nanmax(values))
    if least == most and least in (0, 1):  # a flag that the sample never saw change
        least, most = 0.0, 1.0
    if len(members) < 2 or least == most:
        return mean, None
    margin = margin_of(shares * (values[members] - mean), chances)
    margin *= 1 + 3 / (len(members) - 1) ** 1.5 + 1 / len(members)  # about as Student's t
    missed = 1 - math.exp(-UNSEEN * dot(1 - chances, np.square(shares)))
    below, above = (max(margin, missed * room) for room in (mean - least, most - mean))
    return mean, _within_signs(mean - below, mean + above, values)


@dataclass(frozen=True, eq=False)
class Borders:
    """How clusters share a partition: the center of each cell, and that of each sampled point.

    Each cell's exact sums go to its center. A sampled point that has another takes a part along.
    """

    partition: Partition
    centers: Floats
    of_cells: Ints
    of_sample: Ints
    by_nearness: bool
    """Whether points go to their nearest center, so that a cell far from a border is whole."""

    def means(self, moments: Floats, values: Floats) -> list[Mean]:
        """`moments` are each cell's count, sum and sum of squares, and `values` the sample's."""
        partition, k, (counts, sums, squares) = self.partition, len(self.centers), moments
        usual = sums / counts.clip(min=1)
        variances = (squares / counts.clip(min=1) - np.square(usual)).clip(min=0)
        crosses = (self.of_sample != self.of_cells[partition.homes]) & np.isfinite(values)
        homes, seen = partition.homes[crosses], values[crosses]
        chances = partition.sample.chances[crosses]
        moves = np.zeros((k, len(homes)))
        moves[self.of_sample[crosses], np.arange(len(homes))] = partition.stand_for[crosses]
        moves[self.of_cells[homes], np.arange(len(homes))] = -partition.stand_for[crosses]
        sizes = np.bincount(self.of_cells, counts, k) + moves.sum(axis=1)
        totals = np.bincount(self.of_cells, sums, k) + moves @ usual[homes]
        # Crossing points are taken for usual ones of their cells, as far as the sample allows.
        surprises, by_chance = moves @ (seen - usual[homes]), np.square(moves) @ variances[homes]
        heeded = max(1 - 2 * by_chance.sum() / (dot(surprises, surprises) or np.inf), 0.0)
        found: list[Mean] = []
        for center, size in enumerate(sizes.tolist()):
            if size < 0.5:
                found.append((None, None))
                continue
            mean, unbiased = (totals[center] + np.array([heeded, 1]) * surprises[center]) / size
            spreads = variances + np.square(usual - mean)
            expected = dot(np.square(moves[center]), spreads[homes]) + self._unseen(center, spreads)
            margin = margin_of(moves[center] * (seen - mean), chances)
            margin = max(margin, Z_95 * math.sqrt(expected)) / size
            ends = min(mean, unbiased - margin), max(mean, unbiased + margin)
            low, high = _within_signs(*ends, np.append(values, sums))
            found.append((min(max(float(mean), low), high), [low, high]))
        return found

    def _unseen(self, center: int, spreads: Floats) -> float:
        """The variance of one more crossing point than was sampled, as far as there may be any."""
        strays = self._strays * ((self.of_cells == center) | (self._rivals == center))
        if not (most := float(strays.sum())):
            return 0.0
        count = min(self.partition.usual_weight, most)
        return count * max(count, 1) * dot(strays, spreads) / most

    @cached_property
    def _strays(self) -> Floats:
        """By Chebyshev's inequality, the most points of each cell that lie across a border."""
        cells = self.partition.cells
        if not self.by_nearness:
            return np.asarray(cells.weights * (cells.variances > 0))
        _, first, second = PointSet(cells.means).two_nearest(self.centers)
        border = (np.sqrt(np.maximum(second, first)) - np.sqrt(first)) / 2
        shares = np.minimum(cells.variances / np.square(border).clip(min=1e-150), 1)
        return np.asarray(cells.weights * shares * (self.partition.radii > border))

    @cached_property
    def _rivals(self) -> Ints:
        return runners_up(self.partition.cells.means, self.centers, self.of_cells)


def _within_signs(low: float, high: float, values: Floats) -> list[float]:
    """A mean of values none of which is known to be negative is not taken to be so either."""
    floor = 0.0 if np.nanmin(values) >= 0 else -math.inf
    return [max(float(low), floor), max(float(high), floor)]
