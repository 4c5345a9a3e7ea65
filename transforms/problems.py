"""A CombineFn for each problem, and the `Globally` and `PerKey` transforms over it."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, ParamSpec

from numpy.typing import ArrayLike

from pointsketch.sketches import (
    CoresetSketch,
    F2Sketch,
    FacilitySketch,
    Grid,
    ImprovingCoresetSketch,
    ImprovingF2Sketch,
    InputError,
    KCenterSketch,
    MaxCutSketch,
    RegressionSketch,
    SignSketch,
)
from pointsketch.transforms import merge
from pointsketch.transforms.combine import QueryFn, SketchFn

P = ParamSpec("P")


class Problem(Generic[P]):
    """`Globally` and `PerKey` for a CombineFn. Both take that CombineFn's arguments."""

    def __init__(self, fn: Callable[P, SketchFn]) -> None:
        self._fn = fn

    def Globally(self, *args: P.args, **kwargs: P.kwargs) -> merge.Globally:
        """Elements to one output for each window."""
        return merge.Globally(self._fn(*args, **kwargs))

    def PerKey(self, *args: P.args, **kwargs: P.kwargs) -> merge.PerKey:
        """(key, element) pairs to one (key, output) pair for each key and window."""
        return merge.PerKey(self._fn(*args, **kwargs))


class _ClusteringFn(QueryFn):
    _objective: str

    def __init__(
        self,
        grid: Grid,
        k: int,
        *,
        improving: bool = False,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        kind = ImprovingCoresetSketch if improving else CoresetSketch
        super().__init__(kind(grid, memory=memory, seed=seed), self._objective, k=k)


class KMeansFn(_ClusteringFn):
    """Emits a `Clustering`. With `improving`, elements are `Updates` with positions."""

    _objective = "kmeans"


class KMedianFn(_ClusteringFn):
    """Emits a `Clustering`. With `improving`, elements are `Updates` with positions."""

    _objective = "kmedian"


class KCenterFn(QueryFn):
    """Emits a `Covering`. With `groups` and `slack`, elements are `Updates` with groups."""

    def __init__(
        self,
        grid: Grid,
        k: int,
        *,
        outliers: int = 0,
        capacity: int | None = None,
        groups: Sequence[Any] | None = None,
        slack: float | None = None,
        alpha: float = 4.0,
        doubling_dimension: float | None = None,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        like = KCenterSketch(
            grid,
            k=k,
            outliers=outliers,
            constrained=capacity is not None,
            alpha=alpha,
            doubling_dimension=doubling_dimension,
            groups=groups,
            memory=memory,
            seed=seed,
        )
        super().__init__(like, "kcenter", k=k, outliers=outliers, capacity=capacity, slack=slack)


class DiameterFn(QueryFn):
    """Emits an `Extreme` with the two ends of the diameter."""

    def __init__(self, grid: Grid, *, memory: int | None = None, seed: int = 0) -> None:
        super().__init__(KCenterSketch(grid, memory=memory, seed=seed), "diameter")


class FurthestFn(QueryFn):
    """Emits an `Extreme` with the live point that is furthest from `others`."""

    def __init__(
        self, grid: Grid, others: Any, *, memory: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(KCenterSketch(grid, memory=memory, seed=seed), "furthest", others=others)


class MaxCutFn(QueryFn):
    """Emits a `Cut` in the ℓp norm with p = `norm`."""

    def __init__(
        self,
        grid: Grid,
        norm: float = 2.0,
        *,
        reduce_to: int | None = None,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        like = MaxCutSketch(grid, reduce_to=reduce_to, memory=memory, seed=seed)
        super().__init__(like, "maxcut", norm=norm)


class FacilityFn(QueryFn):
    """Emits `Facilities`, from one pass."""

    def __init__(
        self, grid: Grid, opening_cost: float, *, memory: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(FacilitySketch(grid, opening_cost, memory=memory, seed=seed), "facility")


class F2Fn(QueryFn):
    """Emits a `Result`. With `improving`, elements are `Updates` with positions."""

    def __init__(
        self, *, improving: bool = False, memory: int | None = None, seed: int = 0
    ) -> None:
        if improving and memory is not None:
            raise InputError("an improving F2 sketch grows with its stream, and takes no memory")
        like = ImprovingF2Sketch(seed=seed) if improving else F2Sketch(memory=memory, seed=seed)
        super().__init__(like, "f2")


class RegressFn(QueryFn):
    """Emits the exact `Regression` of the last column on the others."""

    def __init__(
        self, columns: int | Sequence[str], *, ridge: float = 0.0, intercept: bool = True
    ) -> None:
        super().__init__(RegressionSketch(columns), "regress", ridge=ridge, intercept=intercept)


class ImprovingRegressFn(QueryFn):
    """Emits a `Regression` from a `SignSketch`, of `Updates` with positions or of `Entries`."""

    def __init__(
        self,
        columns: int | Sequence[str],
        magnitudes: ArrayLike,
        *,
        ridge: float = 0.0,
        intercept: bool = True,
        seed: int = 0,
    ) -> None:
        like = SignSketch(columns, magnitudes, seed=seed)
        super().__init__(like, "regress", ridge=ridge, intercept=intercept)


class EmbeddingFn(QueryFn):
    """Emits a subspace embedding, as an `Approximation`, from a `SignSketch`."""

    def __init__(
        self, columns: int | Sequence[str], magnitudes: ArrayLike, *, seed: int = 0
    ) -> None:
        super().__init__(SignSketch(columns, magnitudes, seed=seed), "embedding")


class ProductFn(QueryFn):
    """Emits AᵀB, for A the first `split` columns, as an `Approximation`, from a `SignSketch`."""

    def __init__(
        self, columns: int | Sequence[str], magnitudes: ArrayLike, split: int, *, seed: int = 0
    ) -> None:
        super().__init__(SignSketch(columns, magnitudes, seed=seed), "product", split=split)


Sketches = Problem(SketchFn)
KMeans = Problem(KMeansFn)
KMedian = Problem(KMedianFn)
KCenter = Problem(KCenterFn)
Diameter = Problem(DiameterFn)
Furthest = Problem(FurthestFn)
MaxCut = Problem(MaxCutFn)
Facility = Problem(FacilityFn)
F2 = Problem(F2Fn)
Regress = Problem(RegressFn)
ImprovingRegress = Problem(ImprovingRegressFn)
Embedding = Problem(EmbeddingFn)
Product = Problem(ProductFn)
