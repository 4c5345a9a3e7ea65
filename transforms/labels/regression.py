"""Each row's fitted value."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.toolkit import Floats
from pointsketch.transforms.labels.base import Evidence, Labeller, Labels
from pointsketch.transforms.rows.batch import FRACTION, POINTS, Batch


@dataclass(frozen=True, eq=False)
class Predictions(Labeller):
    """The evidence is each row's squared residual. Rows without the target give none."""

    coefficients: Floats
    target: str | None

    def label(self, batch: Batch) -> Labels:
        terms = np.ascontiguousarray(batch.arrays[POINTS] * self.coefficients[1:])
        fitted = self.coefficients[0] + terms.sum(axis=1)  # the same bits in any batch
        count, weights = np.array([batch.real_weights.sum()]), batch.weights
        if (targets := batch.arrays.get(("number", self.target))) is None:
            evidence = Evidence(count, np.zeros((0, 1)), weights[:0])
        else:
            squares = np.square(targets - fitted) * batch.arrays.get(FRACTION, 1.0)
            evidence = Evidence(count, squares[:, None], weights)
        return Labels(None, None, evidence, predictions=fitted)

    def audit(self, evidence: Evidence) -> dict[str, Any]:
        count = math.ceil(round(float(evidence.sizes[0]), 6))
        if not len(evidence.values):
            status = "predicted; the residuals need the target column"
            return {"estimate": None, "count": count, "status": status}
        return {"estimate": math.sqrt(evidence.weights @ evidence.values[:, 0]), "count": count}
