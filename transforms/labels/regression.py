"""Each row's fitted value."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.toolkit import Floats
from pointsketch.transforms.labels.base import Evidence, Labeller, Labels
from pointsketch.transforms.rows.batch import POINTS, Batch


@dataclass(frozen=True, eq=False)
class Predictions(Labeller):
    """The evidence is each row's squared residual. Rows without the target give none."""

    coefficients: Floats
    target: str | None

    def label(self, batch: Batch) -> Labels:
        terms = np.ascontiguousarray(batch.arrays[POINTS] * self.coefficients[1:])
        fitted = self.coefficients[0] + terms.sum(axis=1)  # the same bits in any batch
        count = np.array([batch.weights.sum()])
        if (targets := batch.arrays.get(("number", self.target))) is None:
            evidence = Evidence(count, np.zeros((0, 1)), batch.weights[:0])
        else:
            evidence = Evidence(count, np.square(targets - fitted)[:, None], batch.weights)
        return Labels(None, None, evidence, predictions=fitted)

    def audit(self, evidence: Evidence) -> dict[str, Any]:
        if not len(evidence.values):
            return {"estimate": None, "status": "labelled; the residuals need the target column"}
        return {"estimate": math.sqrt(evidence.weights @ evidence.values[:, 0])}
