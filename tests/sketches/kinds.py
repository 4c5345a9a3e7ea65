"""One small sketch of every kind, with a stream to feed it and a question to ask it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pointsketch.sketches import (
    BallCountSketch,
    CoresetSketch,
    F2Sketch,
    FacilitySketch,
    Grid,
    GuidedCoresetSketch,
    GuidedKCenterSketch,
    ImprovingCoresetSketch,
    ImprovingF2Sketch,
    KCenterSketch,
    KMeansSketch,
    LloydSketch,
    MaxCutSketch,
    RegressionSketch,
    SignSketch,
    Updates,
    widening,
)

GRID = Grid([0, 0, 0], [1000, 1000, 1000], resolution=0.25)
NARROW = Grid([0, 0, 0], [20, 20, 20], resolution=0.25)
SMALL = {"memory": 60_000, "seed": 7}
LABELS = np.array(["a", "b"])


def points(indices):
    """The points of a fixed stream, by position. It uses no generator whose output could change."""
    at = np.asarray(indices, np.int64)[:, None]
    return (at * at * np.array([7, 11, 13]) + at * 31) % 1201 / 4 + at % 3 * 300


@dataclass(frozen=True)
class Kind:
    name: str
    make: Callable
    ask: Callable
    deletes: bool = True
    weighted: bool = True
    many: int = 3000
    """Enough points for the sketch to be saved as tables."""

    def updates(self, sketch, indices, weights=1):
        indices = np.asarray(indices, np.int64)
        extras = {"groups": LABELS[indices % 2], "positions": indices * 17}
        if "kept" in sketch.extras:
            extras["kept"] = {"id": indices, "name": LABELS[indices % 2], "price": indices % 7 / 4}
        rows = points(indices) + (indices[:, None] // 1201 % 100) / 4
        return Updates(rows, weights, **{name: extras[name] for name in sketch.extras})

    def filled(self, indices, weights=1, like=None):
        sketch = self.make() if like is None else like.empty()
        sketch.update(self.updates(sketch, indices, weights))
        return sketch


def _second_pass():
    return BallCountSketch(KINDS[0].filled(range(3000)), opening_cost=300)


def _grown(sketch):
    """Its guide has two stages, and leaves a third of the stream loose."""
    for corner in points(range(0, 1800, 3)), points(range(1, 1800, 3)):
        ids = np.arange(len(corner))
        extras = {"kept": {"id": ids, "price": ids}, "groups": LABELS[ids % 2]}
        sketch.insert(corner, **{name: extras[name] for name in sketch.extras})
    return sketch.empty()


KINDS = [
    Kind("coreset", lambda: CoresetSketch(GRID, **SMALL), lambda s: s.kmeans(3)),
    Kind("kcenter", lambda: KCenterSketch(GRID, groups=LABELS, **SMALL), lambda s: s.kcenter(3)),
    Kind(
        "coreset-guided",
        lambda: GuidedCoresetSketch(GRID, points(range(200)), **SMALL),
        lambda s: s.kmeans(3),
    ),
    Kind(
        "kcenter-guided",
        lambda: GuidedKCenterSketch(GRID, points(range(200)), groups=LABELS, memory=99_000, seed=7),
        lambda s: s.kcenter(3),
    ),
    Kind(
        "coreset-sized",
        lambda: CoresetSketch(GRID, k=3, epsilon=0.3, seed=7),
        lambda s: s.kmeans(3),
    ),
    Kind(
        "coreset-guided-sized",
        # The guide sees one corner of the grid, so much of the stream goes to far cells.
        lambda: GuidedCoresetSketch(GRID, points(range(600)) % 90, k=3, epsilon=0.1, seed=7),
        lambda s: s.kmeans(3),
    ),
    Kind(
        "coreset-widening",
        lambda: widening(CoresetSketch(NARROW, **SMALL), memory=60_000),
        lambda s: s.kmeans(3),
    ),
    Kind(
        "kcenter-widening",
        lambda: widening(KCenterSketch(NARROW, groups=LABELS, **SMALL), memory=60_000),
        lambda s: s.kcenter(3),
    ),
    Kind(
        "coreset-kept",
        lambda: CoresetSketch(GRID, k=3, epsilon=0.5, seed=7).keeping(["id"], ["price"]),
        lambda s: s.kmeans(3),
    ),
    Kind(
        "coreset-guided-kept",
        lambda: GuidedCoresetSketch(GRID, points(range(600)), k=3, epsilon=0.1, seed=7).keeping(
            ["id", "name"]
        ),
        lambda s: s.kmeans(3),
    ),
    Kind("kmeans", lambda: _grown(KMeansSketch(3, epsilon=0.1, seed=7)), lambda s: s.kmeans(3)),
    Kind(
        "kmeans-kept",
        lambda: _grown(KMeansSketch(3, epsilon=0.1, seed=7).keeping(["id"], ["price"])),
        lambda s: s.kmeans(3),
    ),
    Kind(
        "kmeans-groups",
        lambda: _grown(KMeansSketch(3, epsilon=0.1, groups=LABELS, seed=7).keeping([], ["price"])),
        lambda s: s.kmeans(3),
    ),
    Kind("lloyd", lambda: LloydSketch(GRID, points(range(4))), lambda s: s.clustering()),
    Kind(
        "lloyd-median",
        lambda: LloydSketch(GRID, points(range(4)), "kmedian"),
        lambda s: s.clustering(),
    ),
    Kind("maxcut", lambda: MaxCutSketch(GRID, **SMALL), lambda s: s.maxcut()),
    Kind("maxcut-reduced", lambda: MaxCutSketch(GRID, reduce_to=2, **SMALL), lambda s: s.maxcut()),
    Kind("facility", lambda: FacilitySketch(GRID, 20, **SMALL), lambda s: s.facility()),
    Kind("facility-balls", _second_pass, lambda s: s.facility()),
    Kind("f2", lambda: F2Sketch(**SMALL), lambda s: s.f2()),
    Kind("regression", lambda: RegressionSketch(3), lambda s: s.regress()),
    Kind("f2-improving", lambda: ImprovingF2Sketch(seed=7), lambda s: s.f2(), deletes=False),
    Kind(
        "coreset-improving",
        lambda: ImprovingCoresetSketch(GRID, **SMALL),
        lambda s: s.kmeans(3),
        deletes=False,
        many=9000,
    ),
    Kind(
        "signs",
        lambda: SignSketch(3, 1000, seed=7),
        lambda s: s.regress(),
        deletes=False,
        weighted=False,
    ),
]
