"""Each row's side of a cut."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches import CutOracle
from pointsketch.sketches.toolkit import distance_sums
from pointsketch.transforms.labels.base import (
    Evidence,
    Labeller,
    Labels,
    Space,
    label_sizes,
)
from pointsketch.transforms.rows.batch import POINTS, Batch

MOST_CUT_POINTS = 100_000
"""A cut's exact value takes quadratic time, so it is given for up to this many distinct points."""


@dataclass(frozen=True, eq=False)
class Sides(Labeller):
    """The evidence is each row's side, and then its point."""

    oracle: CutOracle
    space: Space

    def label(self, batch: Batch) -> Labels:
        points = batch.arrays[POINTS]
        sides = self.oracle.assign(points)
        values = np.column_stack([sides, self.space.coordinates(points)])
        sizes = label_sizes(sides, batch.weights, 2)
        return Labels(sides, None, Evidence(sizes, values, batch.weights))

    def audit(self, evidence: Evidence) -> dict[str, Any]:
        if len(evidence.values) > MOST_CUT_POINTS:
            limit = f"a cut's exact value needs at most {MOST_CUT_POINTS:,} distinct points"
            return {"estimate": None, "status": f"labelled; {limit}"}
        left = evidence.values[:, 0] == 0
        points, weights = evidence.values[:, 1:], evidence.weights.astype(float)
        norm = float(self.oracle.norm)
        across = distance_sums(
            points[left], points[~left], weights[None, ~left], norm, self.space.lengths
        )[0]
        return {"estimate": float(across @ weights[left])}
