"""The improving sketches' error and size as the stream grows, beside sketches of fixed size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.common import ROOT, blobs, cost, feed, figure, table
from pointsketch import sketches
from pointsketch.sketches import Grid

Error = Callable[[Any, int], float]

SEEDS = range(25)


def main() -> None:
    drawing, panels = figure(4)
    rows = []
    for (name, (data, kinds, error)), panel in zip(_cases().items(), panels, strict=True):
        counts = [10**power for power in range(4, round(np.log10(len(data))) + 1)]
        curves = [
            np.median([_follow(make(seed), data, counts, error) for seed in SEEDS], axis=0)
            for make in kinds
        ]
        for label, curve in zip(["improving", "fixed size"], curves, strict=True):
            panel.loglog(counts, curve[:, 0], "o-", label=label)
        panel.set(title=name, xlabel="n")
        rows += [
            [name, f"10^{4 + i}", *(f"{c[i, 0]:.3%} at {c[i, 1]:.2f} MB" for c in curves)]
            for i in range(len(counts))
        ]
    table(["problem", "n", "improving", "fixed size"], rows)
    panels[0].set_ylabel("median relative error")
    panels[0].legend()
    drawing.savefig(ROOT / "docs/improving.png", dpi=75)


def _follow(sketch: Any, data: Any, counts: list[int], error: Error) -> list[tuple[float, float]]:
    figures = []
    for start, stop in zip([0, *counts], counts, strict=False):
        feed(sketch, data[start:stop], start)
        figures.append((error(sketch, stop), len(sketch.to_bytes()) / 1e6))
    return figures


def _cases() -> dict[str, tuple[Any, list[Callable[[int], Any]], Error]]:
    random = np.random.default_rng(0)
    items, points = random.integers(0, 2 * 10**7, 10**8, np.int32), blobs(10**7, 4)
    grid, centers = Grid.covering(points), points[:20]
    rows = np.column_stack([points, points.sum(axis=1) + random.normal(size=len(points))])
    ends = [10**power for power in range(4, 9)]
    moments = {n: np.square(np.bincount(items[:n])).sum() for n in ends}
    costs = {n: cost(points[:n], centers) for n in ends[:-1]}
    exact = {n: feed(sketches.RegressionSketch(5), rows[:n]).regress().estimate for n in ends[:-1]}
    factors = {n: np.linalg.inv(np.linalg.qr(rows[:n], mode="r")) for n in ends[:-1]}

    def excess_residual(sketch: Any, n: int) -> float:
        intercept, *slopes = sketch.regress().coefficients
        return float(np.linalg.norm(rows[:n] @ [*slopes, -1] + intercept) / exact[n] - 1)

    def distortion(sketch: Any, n: int) -> float:
        return float(
            np.abs(np.linalg.svd(sketch.embedding().matrix @ factors[n])[1] ** 2 - 1).max()
        )

    signs: list[Callable[[int], Any]] = [
        lambda seed: sketches.SignSketch(5, 100, seed=seed),
        lambda seed: sketches.SignSketch(5, 100, height=2000, seed=seed),
    ]
    return {
        "F2": (
            items,
            [
                lambda seed: sketches.ImprovingF2Sketch(seed=seed),
                lambda seed: sketches.F2Sketch(memory=50_000, seed=seed),
            ],
            lambda sketch, n: abs(sketch.f2().estimate / moments[n] - 1),
        ),
        "k-means cost": (
            points,
            [
                lambda seed: sketches.ImprovingCoresetSketch(grid, memory=100_000, seed=seed),
                lambda seed: sketches.CoresetSketch(grid, memory=200_000, seed=seed),
            ],
            lambda sketch, n: abs(sketch.cost(centers).estimate / costs[n] - 1),
        ),
        "regression residual": (rows, signs, excess_residual),
        "subspace embedding": (rows, signs, distortion),
    }
