"""How often each 95% interval misses the truth with no warning, and how wide it is.

The sketches are small, with samples of about 600 points, since that is where an interval is hardest
to get right. `python -m benchmarks.calibration [SEEDS [PROBLEM ...]]` runs a part.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from benchmarks.common import table
from benchmarks.families import FAMILIES, SIZED_FAMILIES, Family
from pointsketch import sketches
from pointsketch.sketches import Grid, Result
from pointsketch.sketches.base.arrays import Floats

K = 8
SEEDS = 200

Outcome = tuple[Result, float]
"""An answer, and the truth that its interval should hold."""


class Trials:
    """Each problem on one family: a method takes a seed, and returns an outcome."""

    def __init__(self, family: Family) -> None:
        self.family, self.points, self.weights = family, family.points, family.weights
        self.grid = Grid.covering(np.vstack([family.points, family.deleted]))
        self.memory = 90_000 + 22_000 * self.grid.dimension

    def given_centers(self, seed: int) -> Outcome:
        return self._costed(self._coreset(seed).cost(self.points[:K]), power=2)

    def kmeans(self, seed: int) -> Outcome:
        return self._costed(self._coreset(seed).kmeans(K), power=2)

    def kmedian(self, seed: int) -> Outcome:
        return self._costed(self._coreset(seed).kmedian(K), power=1)

    def sized(self, seed: int) -> Outcome:
        k = self.family.k
        sketch = sketches.CoresetSketch(self.grid, k=k, epsilon=0.2, seed=seed)
        return self._costed(self._fed(sketch, seed).kmeans(k), power=2)

    def growing_kmeans(self, seed: int) -> Outcome:
        return self._costed(self._growing(seed).kmeans(self.family.k), power=2)

    def growing_kmedian(self, seed: int) -> Outcome:
        return self._costed(self._growing(seed).kmedian(self.family.k), power=1)

    def improving_kmeans(self, seed: int) -> Outcome:
        sketch = sketches.ImprovingCoresetSketch(self.grid, memory=self.memory // 2, seed=seed)
        sketch.insert(self.points, self.weights, positions=4 * np.arange(len(self.points)))
        return self._costed(sketch.kmeans(K), power=2)

    def maxcut(self, seed: int) -> Outcome:
        sketch = sketches.MaxCutSketch(self.grid, memory=self.memory, seed=seed)
        result = self._fed(sketch, seed).maxcut()
        right = self.weights * result.oracle.assign(self.points)
        across = self._distances @ right.astype(np.float32)
        return result, float((self.weights - right) @ across.astype(np.float64))

    def one_pass(self, seed: int) -> Outcome:
        sketch = sketches.FacilitySketch(
            self.grid, self._opening_cost, memory=2 * self.memory, seed=seed
        )
        return self._fed(sketch, seed).facility(), self._radius_sum

    def two_passes(self, seed: int) -> Outcome:
        second = sketches.BallCountSketch(self._coreset(seed), self._opening_cost)
        return self._fed(second, seed).facility(), self._radius_sum

    def random_order(self, seed: int) -> Outcome:
        early, late = np.array_split(np.random.default_rng(seed).permutation(len(self.points)), 2)
        first = sketches.CoresetSketch(self.grid, memory=self.memory, seed=seed)
        first.insert(self.points[early], self.weights[early])
        second = sketches.BallCountSketch(first, self._opening_cost, random_order=True)
        second.insert(self.points[late], self.weights[late])
        return second.facility(), self._radius_sum

    def f2(self, seed: int) -> Outcome:
        sketch = self._fed(sketches.F2Sketch(memory=50_000, seed=seed), seed)
        return sketch.f2(), float(self.weights @ self.weights)

    def improving_f2(self, seed: int) -> Outcome:
        sketch = sketches.ImprovingF2Sketch(seed=seed)
        sketch.insert(self.points, self.weights, positions=np.arange(len(self.points)))
        return sketch.f2(), float(self.weights @ self.weights)

    def improving_regression(self, seed: int) -> Outcome:
        """This sketch takes no weights, so each distinct point is one row."""
        rows = self.points[:, :8]
        sketch = sketches.SignSketch(rows.shape[1], self.grid.upper[0] * 8, seed=seed)
        sketch.insert(rows, positions=np.arange(len(rows)))
        fit = sketch.regress()
        assert fit.coefficients is not None
        residuals = fit.coefficients[0] + rows[:, :-1] @ fit.coefficients[1:] - rows[:, -1]
        return fit, float(np.linalg.norm(residuals))

    def _coreset(self, seed: int) -> Any:
        return self._fed(sketches.CoresetSketch(self.grid, memory=self.memory, seed=seed), seed)

    def _growing(self, seed: int) -> Any:
        """Its guide depends on the order of the rows. They come in blocks, deleted ones first."""
        sketch = sketches.KMeansSketch(self.family.k, epsilon=0.05, seed=seed)
        sketch.insert(self.family.deleted)
        for block in np.array_split(np.arange(len(self.points)), 10):
            sketch.insert(self.points[block], self.weights[block])
        sketch.delete(self.family.deleted)
        return sketch

    def _fed(self, sketch: Any, seed: int) -> Any:
        """Deletes leave no trace. The first seed shows that, and the others save the time."""
        sketch.insert(self.points, self.weights)
        if seed == 0 and len(self.family.deleted):
            before = sketch.to_bytes()
            sketch.insert(self.family.deleted)
            sketch.delete(self.family.deleted)
            assert sketch.to_bytes() == before
        return sketch

    def _costed(self, result: Any, power: int) -> Outcome:
        cost = float(self.weights @ KDTree(result.centers).query(self.points)[0] ** power)
        assert result.certain_upper is None or result.certain_upper >= cost
        return result, cost

    @cached_property
    def _distances(self) -> Floats:
        blocks = np.array_split(self.points, 16)
        return np.vstack([cdist(block, self.points).astype(np.float32) for block in blocks])

    @cached_property
    def _opening_cost(self) -> float:
        """The cost at which a typical facility serves about thirty distinct points."""
        nearest = np.sort(self._distances[:200], axis=1)[:, :30].astype(np.float64)
        typical = np.median((nearest[:, -1:] - nearest).sum(axis=1))
        return float(typical * np.median(self.weights))

    @cached_property
    def _radius_sum(self) -> float:
        """Σ r_p by its definition: the least, over the balls around p, of (f + Σ dist) / mass."""
        total = 0.0
        for spans, weight in zip(self._distances, self.weights, strict=True):
            near = np.flatnonzero(spans <= np.partition(spans, 1000)[1000])
            near = near[np.argsort(spans[near])]
            masses = self.weights[near]
            radii = (self._opening_cost + np.cumsum(masses * spans[near])) / np.cumsum(masses)
            total += weight * radii.min()
        return total


PROBLEMS: dict[str, Callable[[Trials, int], Outcome]] = {
    "given centers": Trials.given_centers,
    "k-means": Trials.kmeans,
    "k-median": Trials.kmedian,
    "improving k-means": Trials.improving_kmeans,
    "max-cut": Trials.maxcut,
    "one pass": Trials.one_pass,
    "two passes": Trials.two_passes,
    "random order": Trials.random_order,
    "F2": Trials.f2,
    "improving F2": Trials.improving_f2,
    "improving regression": Trials.improving_regression,
}

SIZED_PROBLEMS: dict[str, Callable[[Trials, int], Outcome]] = {
    "growing": Trials.growing_kmeans,
    "growing k-median": Trials.growing_kmedian,
    "sized": Trials.sized,
}


def summary(outcomes: list[Outcome]) -> str:
    """Percentages: of the seeds that miss with no warning, the median half-width, and warned."""
    misses, warned, widths = 0, 0, []
    for result, truth in outcomes:
        if result.lower is not None and result.upper is not None:
            widths.append((result.upper - result.lower) / 2 / truth)
            slack = 1e-9 * truth  # since an exact answer's interval has no width
            holds = result.lower - slack <= truth <= result.upper + slack
            misses += not result.warnings and not holds
        warned += bool(result.warnings) or result.status != "ok"
    text = f"{100 * misses / len(outcomes):.3g} ±{float(f'{100 * np.median(widths):.2g}'):g}"
    return f"{text} ({100 * warned / len(outcomes):.3g})" if warned else text


def main(seeds: int = SEEDS, chosen: Sequence[str] = ()) -> None:
    print(f"\n{seeds} seeds. Missed with no warning, ±half-width (warned), all in percent.")
    for families, problems in (FAMILIES, PROBLEMS), (SIZED_FAMILIES, SIZED_PROBLEMS):
        if names := [name for name in problems if name in chosen or not chosen]:
            runs = [problems[name] for name in names]
            rows = ([name, *_row(make(), runs, seeds)] for name, make in families.items())
            table(["data", *names], rows)


def _row(family: Family, runs: Iterable[Callable[[Trials, int], Outcome]], seeds: int) -> list[str]:
    """Hundreds of centers take long to find, so they get a tenth of the seeds."""
    trials, count = Trials(family), seeds if family.k < 200 else max(seeds // 10, 1)
    return [summary([run(trials, seed) for seed in range(count)]) for run in runs]


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else SEEDS, sys.argv[2:])
