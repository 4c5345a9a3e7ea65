"""How large each part of a sketch is, for k centers and a relative error of ε.

Sketches of the same arguments must go on adding up, so no formula here may ever change.
"""

import math
from dataclasses import dataclass
from typing import Self

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.limits import MOST_EPSILON, whole
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.tables import peeling

MOST_ANCHORS = 2**15
"""In one stage."""

_USUAL_EPSILON, _LARGE_EPSILON, _LARGE_PROBLEM = 0.01, 0.015, 100_000
"""Where k times the columns is this large, fitting the guide takes much of a job's time."""

_PER_EXAMPLE, _PER_MEAN, _MOST_FOR_KEPT = 30, 150, 8000
"""The sampler's columns for each center, if rows carry text alone or measures too. A column gives
about one row. Those that lie across a border from their cell's mean correct the measures' sums."""


@dataclass(frozen=True)
class Sizes:
    """The most `anchors` of a stage, the `columns` of the sampler, and when the guide grows.

    The first stage comes once more than `first_rows` distinct rows are loose, and the later ones at
    `later_rows`.
    """

    anchors: int
    probes: int
    columns: int
    recovery_buckets: int
    first_rows: int
    later_rows: int

    def __post_init__(self) -> None:
        whole("anchors", self.anchors, 1, MOST_ANCHORS)
        whole("probes", self.probes, 1, 8)
        whole("columns", self.columns, 1, 2**20)
        whole("later_rows", self.later_rows, 16, whole("first_rows", self.first_rows, 16, 2**24))

    @classmethod
    def of(cls, dimension: int, k: int, epsilon: float, kept: Kept | None) -> Self:
        """The constants are fitted to mixtures, tables and text embeddings of 1 to 768 columns.

        With few columns, cells and sampled points are cheap, and a few wide cells decide much of
        the error, so there are more of both. With many, all of a cluster's points are about
        equally far from every center, so the cost depends less on where the borders lie. There
        the nearest head is also less often the nearest anchor's, so more groups are tried.
        """
        narrow = min(max(16 / dimension, 1), 2.5)
        wide = min(max(2 / math.sqrt(dimension) - 0.045, 0.04), 0.25)
        anchors = max(k * narrow * wide / epsilon, 2 * k, (4 if dimension < 24 else 8) / epsilon)
        anchors = min(math.ceil(anchors), MOST_ANCHORS)
        columns = max(math.ceil(min(narrow, 1.5) * 2.4 / epsilon + k / 4), 32)
        buckets = math.ceil(max(2 * columns, 2 * k) / peeling.PARTS) * peeling.PARTS + 32
        if kept:  # the sample must show each cluster's rows, and each border's
            wanted = k * (_PER_MEAN if kept.measures else _PER_EXAMPLE)
            columns = max(columns, min(wanted, _MOST_FOR_KEPT))
        return cls(
            anchors=anchors,
            probes=1 if dimension < 24 else 2 if dimension < 96 else 3,
            columns=columns,
            recovery_buckets=buckets,
            first_rows=max(8 * anchors, math.ceil(50 / epsilon)),
            later_rows=max(2 * anchors, math.ceil(10 / epsilon)),
        )

    @property
    def fitted_rows(self) -> int:
        """The most rows to fit a stage to. On text embeddings more gained 0.002 or less."""
        return 2 * self.first_rows

    def usual_bytes(self, dimension: int, kept: Kept | None) -> int:
        """About what a saved sketch of a million rows takes, if they keep to one distribution."""
        record = 2 * dimension + 24 + (4 * len(kept.bits) if kept else 0)
        buckets = self.recovery_buckets + self.columns * (math.log2(1e6 / self.columns) + 1)
        cells = 1.5 * self.anchors * (6 * dimension + 20 + 40 * len(kept.measures if kept else ()))
        return math.ceil(2000 + buckets * record + cells + self.later_rows * 4 * dimension)


def usual_epsilon(dimension: int, k: int) -> float:
    return _USUAL_EPSILON if k * dimension < _LARGE_PROBLEM else _LARGE_EPSILON


def epsilon_within(memory: int, dimension: int, k: int, kept: Kept | None) -> float:
    """The least ε of two digits with which a sketch usually fits in `memory` bytes.

    It is no less than a quarter of the usual one, below which only the time grows.
    """
    steps = (round(digits * 10.0**power, 4) for power in (-4, -3, -2) for digits in range(10, 100))
    for epsilon in (at for at in steps if usual_epsilon(dimension, k) / 4 <= at <= MOST_EPSILON):
        if Sizes.of(dimension, k, epsilon, kept).usual_bytes(dimension, kept) <= memory:
            return epsilon
    raise InputError(
        f"this memory is too little for {k:,} centers of {dimension} columns; allow more"
    )
