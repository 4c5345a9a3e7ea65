"""k-means and k-median from the cells of a guide, corrected by a small sample.

The live points fall into three parts. Those that the sampler was likely to find, which are the
strays, are taken out of their cells and stand for themselves. The rest are known through their
cells' sums, and through the remaining sample. Half of that sample shows the solver the shape of
the cells that are too costly to treat as one point. The other half has no say in the centers, so
it prices them without flattering them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Floats, Ints
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.clustering.queries import Clustering, rounding_margin
from pointsketch.sketches.clustering.solver import solve
from pointsketch.sketches.core import checks
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.guided import cells as cell_sums
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.guided.guide import Guide
from pointsketch.sketches.tables.records import Rows
from pointsketch.sketches.tables.sample import Z_95, Sample, margin_of

REFIT = "fit the guide to a larger sample of the current data (--guide), for this k"

_MISFIT, _MISFIT_ADRIFT = 0.02, 0.005
"""The sure gain from one more step of Lloyd's method at which to warn; the second holds once the
cells' means have left their anchors. On text embeddings a step gains about a third of the excess
cost: under 0.01 with a guide that fits, and 0.02 to 0.05 with one fitted to other data."""

_ADRIFT = 0.075
"""The share of the points' squared distances from their anchors that is common to a whole cell. It
was 0.04 with a guide that fits, and at least 0.1 with one fitted to other data."""

_FAR_APART, _ENOUGH_SHOWN, _UNSHOWN_SHARE = 16, 12, 0.25
"""An outer cell mixes far clusters if its variance is this many times its inner edge. It takes this
many sampled points to show them all; and such cells may have this share of the cost unannounced."""

_LIKELY = 0.5
"""A sampled point stands for itself if it had this chance of being found."""

_COARSE, _LEAST_SHOWN = 3, 4
"""An inner cell is shown to the solver as sampled points if it costs as much as this many clusters,
and has this many points to show. On text embeddings, showing any more of them raised the cost."""

_RICH, _RICH_PER_COLUMN = 50, 4
"""With this many shown points for each center, they are a better picture than the cells' means. In
16 dimensions 76 were, and in 64 dimensions 58 were not."""


@dataclass(frozen=True, eq=False)
class Queries:
    grid: Grid
    guide: Guide
    count: int
    sample: Sample
    strays: Bools
    """Which points of the sample are not in `cells`."""

    cells: Cells
    homes: Ints
    """For each other point of the sample, its place in `cells`; -1 for a stray."""

    everything: Clouds
    """The strays and the cells, which certainly hold every point."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        guide: Guide,
        count: int,
        sample: Sample,
        cells_without: Callable[[Rows], Cells],
    ) -> Self:
        strays = sample.chances >= _LIKELY
        cells = cells_without(sample.rows[strays])
        homes = cells.find(cell_sums.indices(guide, guide.place(sample.rows.columns)))
        known = Clouds.of_points(sample.points[strays], sample.rows.weights[strays])
        homes, everything = np.where(strays, -1, homes), Clouds.joined(known, cells.clouds)
        return cls(grid, guide, count, sample, strays, cells, homes, everything)

    def cluster(self, k: int, power: int, start: Floats | None = None) -> Clustering:
        """At most k centers, largest cluster first."""
        clouds = self.picture(k)
        centers = solve(
            clouds.means, clouds.weights, k, power, self.grid.project, clouds.variances, start
        )
        sizes = clouds.sizes(centers)
        order = np.argsort(-sizes, kind="stable")
        result = self._price(centers[order], sizes[order], k, power)
        assert result.estimate is not None
        cost = result.estimate / self.grid.resolution**power
        hidden = checks.missed_heavy_points(self._hidden_gain(cost / k, power), cost)
        return checks.warned(result, hidden + self._misfit(centers, k, power))

    def evaluate(self, centers: Floats, power: int) -> Clustering:
        """The cost of `centers`, given in steps of the grid."""
        sizes = self.picture(len(centers)).sizes(centers)
        return self._price(centers, sizes, len(centers), power)

    def _half(self, parity: int) -> Ints:
        """Half of the sampled points that are in cells. They are in order of hash."""
        return np.flatnonzero(self.homes >= 0)[parity::2]

    def _coarse(self, k: int) -> Bools:
        """The cells that may hold several clusters, and have sampled points to show them."""
        cells = self.cells
        scatters = cells.counts * cells.variances
        shown = np.bincount(self.homes[self._half(0)], minlength=len(cells))
        costly = (scatters > _COARSE * scatters.sum() / k) & (shown >= _LEAST_SHOWN)
        mixed = cells.outer & (cells.variances > self.guide.outer)
        rich = shown.sum() >= k * max(_RICH, _RICH_PER_COLUMN * self.grid.dimension)
        return np.asarray((shown >= 2) & (mixed | costly | rich))

    def _shown(self, k: int) -> Ints:
        """The sampled points that stand for the coarse cells."""
        half = self._half(0)
        return half[self._coarse(k)[self.homes[half]]]

    def picture(self, k: int) -> Clouds:
        """The strays, the cells' means, and the coarse cells' points, moved to their true means."""
        cells, sample, shown = self.cells, self.sample, self._shown(k)
        homes, weights = self.homes[shown], sample.weights[shown]
        totals = np.bincount(homes, weights, len(cells))
        shares = weights / totals[homes]
        middles = np.zeros_like(cells.means)
        np.add.at(middles, homes, shares[:, None] * sample.points[shown])
        offsets = sample.points[shown] - middles[homes]
        explained = np.bincount(homes, shares * np.square(offsets).sum(axis=1), len(cells))
        rest = np.maximum(cells.variances - explained, 0)
        whole, stray_copies = totals == 0, sample.rows.weights[self.strays].astype(np.float64)
        return Clouds.joined(
            Clouds(sample.points[self.strays], stray_copies, np.zeros(len(stray_copies))),
            Clouds(cells.means[whole], cells.counts[whole].astype(np.float64), rest[whole]),
            Clouds(cells.means[homes] + offsets, shares * cells.counts[homes], rest[homes]),
        )

    def _price(self, centers: Floats, sizes: Floats, k: int, power: int) -> Clustering:
        """A difference estimate: the exact sum of a guess at each point's cost, and a correction.

        The guess is the cost of going to the center of the point's cell, or rather its tangent at
        the cell's mean squared distance. In a coarse cell it is the mean cost of the held points.
        """
        cells, sample, grid = self.cells, self.sample, self.grid
        spans = nearest(sample.points, centers)[1]
        costs = grid.lengths(spans) ** power
        owners, offsets = nearest(cells.means, centers)
        squares = offsets**2 + cells.variances
        guesses = grid.lengths(np.sqrt(squares)) ** power
        held = self._half(1)
        homes, weights = self.homes[held], sample.weights[held]
        members = np.bincount(homes, minlength=len(cells))
        coarse = self._coarse(k) & (members >= 2)
        totals = np.bincount(homes, weights, len(cells))
        guesses[coarse] = (
            np.bincount(homes, weights * costs[held], len(cells))[coarse] / totals[coarse]
        )

        own = np.square(sample.points[held] - centers[owners[homes]]).sum(axis=1)
        relative = np.where(coarse[homes], 1.0, own / np.maximum(squares[homes], 1e-300))
        errors = costs[held] - guesses[homes] * (1 + power / 2 * (relative - 1))
        corrections = 2 * weights * errors
        guessed = float(cells.counts @ guesses)
        stray_cost = float(sample.rows.weights[self.strays] @ costs[self.strays])
        cost = stray_cost + max(guessed + float(corrections.sum()), 0.0)

        inflation = np.where(coarse, members / np.maximum(members - 1, 1), 1)[homes]
        margin = margin_of(corrections * np.sqrt(inflation), sample.chances[held] / 2)
        margin += rounding_margin(sample, grid, spans, power)
        unchecked = self._unchecked(guesses, power)
        unit = grid.resolution**power
        result = Clustering(
            count=self.count,
            estimate=cost * unit,
            lower=max(cost - margin - unchecked, 0.0) * unit,
            upper=(cost + margin) * unit,
            certain_upper=None
            if sample.unmatched
            else self.everything.certain_upper(centers, power, grid),
            centers=grid.restore(centers),
            sizes=sizes,
        )
        warnings = checks.coarse_grid(grid, (cost / self.count) ** (1 / power))
        if self._unshown(power) > _UNSHOWN_SHARE * cost:
            warnings.append(checks.sums_disagree(checks.MORE_MEMORY))
        return checks.qualified(result, sample, warnings)

    def _unshown(self, power: int) -> float:
        """The cost that rests on a handful of sampled points in cells that mix far clusters.

        Each such cell's scatter is certain, but where in the cell it lies is not.
        """
        cells = self.cells
        members = np.bincount(self.homes[self._half(1)], minlength=len(cells))
        mixed = cells.outer & (cells.variances > _FAR_APART * self.guide.outer)
        few = mixed & (members < _ENOUGH_SHOWN)
        return float(cells.counts[few] @ cells.variances[few] ** (power / 2))

    def _unchecked(self, guesses: Floats, power: int) -> float:
        """By how much the guesses may be too high without the sample showing it.

        That is three sampled points' worth of the cost, by the rule of three, and the scatter of
        the outer cells that have no point in the sample.
        """
        cells, held = self.cells, self._half(1)
        unseen = cells.outer & (np.bincount(self.homes[held], minlength=len(cells)) == 0)
        scatters = cells.counts[unseen] @ cells.variances[unseen] ** (power / 2)
        return float(cells.counts @ guesses * 3 / max(len(held), 3) + scatters)

    def _hidden_gain(self, cluster_cost: float, power: int) -> float:
        """About what would be saved by splitting the cells whose mass the sample does not show.

        Such a cell holds heavy points that were not recovered, and the solver sees only their mean.
        Splitting it takes a center from elsewhere, which is worth about `cluster_cost`.
        """
        cells, inside = self.cells, self.homes >= 0
        if not inside.any():
            return 0.0
        stand_for = self.sample.copies[inside] / self.sample.chances[inside]
        shown = np.bincount(self.homes[inside], stand_for, len(cells))
        plausible = 2 * shown + 3 * np.median(stand_for)  # by the rule of three
        hidden = (cells.counts - plausible) * cells.variances ** (power / 2)
        return float(np.maximum(hidden - cluster_cost, 0).sum())

    def _misfit(self, centers: Floats, k: int, power: int) -> list[str]:
        """Warn if the cells have kept the centers from where the points would put them."""
        if len(centers) < k:
            return [f"the guide tells only {len(centers):,} groups of these points apart; {REFIT}"]
        unused = self.homes >= 0
        unused[self._shown(k)] = False
        points, weights = self.sample.points[unused], self.sample.weights[unused]
        return misfit(points, weights, centers, power, self.grid, self.cells.drift)


def misfit(
    points: Floats, weights: Floats, centers: Floats, power: int, grid: Grid, drift: float
) -> list[str]:
    """Warn if sampled points that had no say in the centers would surely improve them."""
    gain, margin = _next_gain(points, weights, centers, power, grid)
    if gain - margin <= (_MISFIT_ADRIFT if drift > _ADRIFT else _MISFIT):
        return []
    return [
        "the data has drifted from the guide, or the guide is too small, so better centers "
        f"would cost at least {gain - margin:.1%} less; {REFIT}"
    ]


def _next_gain(
    points: Floats, weights: Floats, centers: Floats, power: int, grid: Grid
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
    pulls /= (
        np.maximum(spans, 1e-3)[:, None]
        if power == 1
        else np.sqrt(np.average(spans**2, weights=weights))
    )
    pulls *= weights[:, None]
    totals = np.zeros_like(centers)
    np.add.at(totals, owners, pulls)
    used, sizes = np.unique(owners), np.bincount(owners, weights)
    own = np.bincount(owners, np.square(pulls).sum(axis=1))
    products = (np.square(totals[used]).sum(axis=1) - own[used]) / sizes[used]
    pairs = float((sizes[used] - np.bincount(owners, weights**2)[used] / sizes[used]).sum())
    return float(products.sum()) / pairs, Z_95 * float(np.linalg.norm(products)) / pairs
