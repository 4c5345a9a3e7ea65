"""Each row's center in a covering, and whether it is an outlier."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches.toolkit import Floats, trim
from pointsketch.transforms.labels.base import Evidence, Labeller, Labels, Space, label_sizes
from pointsketch.transforms.rows.batch import Batch


@dataclass(frozen=True, eq=False)
class Covers(Labeller):
    """Each row goes to its nearest center. The evidence is its distance from that center."""

    centers: Floats
    space: Space
    outliers: int = 0
    radius: float | None = None
    """If there are outliers: a row that is further than this from every center is one."""

    @property
    def surveys(self) -> bool:
        return bool(self.outliers)

    def survey(self, batch: Batch) -> Evidence:
        return self.label(batch).evidence

    def settled(self, surveys: Sequence[Evidence]) -> Self:
        return replace(self, radius=radius_of(Evidence.net(surveys), self.outliers))

    def label(self, batch: Batch) -> Labels:
        owners = self.space.nearest(batch, self.centers)
        distances = self.space.distances(batch, self.centers, owners)
        aside = None if self.radius is None else distances > self.radius
        counted = batch.weights if aside is None else np.where(aside, 0, batch.weights)
        sizes = label_sizes(owners, counted, len(self.centers))
        return Labels(owners, distances, Evidence(sizes, distances[:, None], batch.weights), aside)

    def audit(self, evidence: Evidence) -> dict[str, Any]:
        aside = evidence.values[:, 0] > (np.inf if self.radius is None else self.radius)
        count = int(evidence.sizes.sum() + evidence.weights[aside].sum())
        return {"estimate": radius_of(evidence, self.outliers), "count": count}


def radius_of(evidence: Evidence, outliers: int) -> float:
    """The greatest of the rows' distances, once the furthest `outliers` are set aside."""
    if not len(evidence.values):
        return 0.0
    return trim(evidence.values[:, 0], evidence.weights, outliers)[0]
