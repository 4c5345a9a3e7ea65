"""Each row's facility."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.toolkit import row_hashes
from pointsketch.transforms.labels.base import (
    Evidence,
    Labels,
    NearestCenter,
    label_sizes,
)
from pointsketch.transforms.rows.batch import POINTS, Batch


@dataclass(frozen=True, eq=False)
class NearestFacility(NearestCenter):
    """A row that is out of reach opens its own facility, which its copies share.

    The evidence is a batch's connection cost beside 0, and each such row's fingerprint beside 1.
    """

    opening_cost: float
    reach: float

    def label(self, batch: Batch) -> Labels:
        nearest = super().label(batch)
        assert nearest.labels is not None
        assert nearest.distances is not None
        served = nearest.distances <= self.reach
        distances = np.where(served, nearest.distances, 0.0)
        alone = row_hashes(np.ascontiguousarray(batch.arrays[POINTS][~served])) >> 10
        connection = np.array([0.0, batch.weights @ distances])
        evidence = Evidence(
            sizes=label_sizes(nearest.labels[served], batch.weights[served], len(self.centers)),
            values=np.vstack([connection, np.column_stack([np.ones(len(alone)), alone])]),
            weights=np.append(1, batch.weights[~served]),
        )
        return Labels(np.where(served, nearest.labels, -1), distances, evidence)

    def audit(self, evidence: Evidence) -> dict[str, Any]:
        alone = evidence.values[:, 0] == 1
        cost = float(evidence.weights[~alone] @ evidence.values[~alone, 1])
        cost += self.opening_cost * (len(self.centers) + int(alone.sum()))
        count = int(evidence.sizes.sum() + evidence.weights[alone].sum())
        return {"estimate": cost, "cost": cost, "count": count}
