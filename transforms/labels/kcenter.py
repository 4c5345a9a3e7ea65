"""Each row's center in a covering, under its constraint if it has one."""

from dataclasses import dataclass
from typing import Any

from pointsketch.sketches import AssignmentRule
from pointsketch.sketches.toolkit import Floats, trim
from pointsketch.transforms.labels.base import (
    Evidence,
    Labeller,
    Labels,
    Space,
    label_sizes,
)
from pointsketch.transforms.rows.batch import Batch
from pointsketch.transforms.rows.intake import Intake


@dataclass(frozen=True, eq=False)
class Covers(Labeller):
    """The evidence is each row's distance from its center."""

    centers: Floats
    space: Space
    rule: AssignmentRule | None
    intake: Intake
    outliers: int

    def label(self, batch: Batch) -> Labels:
        if self.rule is None:
            owners = self.space.nearest(batch, self.centers)
        else:
            rows = self.intake.updates(batch)
            owners = self.rule.assign(rows.points, rows.weights, rows.groups)
        distances = self.space.distances(batch, self.centers, owners)
        sizes = label_sizes(owners, batch.weights, len(self.centers))
        return Labels(owners, distances, Evidence(sizes, distances[:, None], batch.weights))

    def audit(self, evidence: Evidence) -> dict[str, Any]:
        if not len(evidence.values):
            return {"estimate": 0.0}
        radius, _ = trim(evidence.values[:, 0], evidence.weights, self.outliers)
        return {"estimate": radius}
