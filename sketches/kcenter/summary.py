"""What the k-center queries know about the live points."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.core.arrays import Bools, Floats, Ints
from pointsketch.sketches.kcenter.cover import Cells
from pointsketch.sketches.tables.sample import Sample


@dataclass(frozen=True, eq=False)
class Summary:
    """Balls that together certainly hold every live point. One of radius 0 is a real point.

    `counts` are exact, and serve the bounds. `weights` serve the solvers: they move a cell's count
    onto the real points that were sampled from it, if any, which show its shape better than its
    centroid does.
    """

    points: Floats
    radii: Floats
    counts: Ints
    weights: Floats
    groups: Ints

    @classmethod
    def of(cls, sample: Sample, dimension: int, cells: Cells | None) -> Self:
        """Join a sample and the cells of all the rest."""
        points, counts = np.ascontiguousarray(sample.points[:, :dimension]), sample.rows.weights
        groups = sample.rows.columns[dimension:].sum(axis=0, dtype=np.int64)
        if cells is None:
            return cls(points, np.zeros(len(points)), counts, sample.weights, groups)
        takes = np.append(cells.radii > 0, False)[cells.homes]
        shares = (np.maximum(sample.weights - counts, 0) + 1e-9) * takes
        totals = np.bincount(cells.homes[takes], shares[takes], len(cells.counts))
        moved = np.zeros(len(counts))
        moved[takes] = (
            shares[takes] * (cells.counts / np.maximum(totals, 1e-12))[cells.homes[takes]]
        )
        return cls(
            points=np.vstack([points, cells.centroids]),
            radii=np.append(np.zeros(len(points)), cells.radii),
            counts=np.append(counts, cells.counts),
            weights=np.append(counts + moved, cells.counts * (totals == 0)),
            groups=np.append(groups, cells.groups),
        )

    @property
    def real(self) -> Bools:
        """Which balls are live points."""
        return np.asarray(self.radii == 0)

    @property
    def weighted(self) -> Bools:
        """Which balls the solvers see."""
        return self.weights > 0
