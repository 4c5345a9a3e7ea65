"""Each problem, defined once: the arguments that it takes, its sketch, and its query.

A definition is a base class. It hands `(like, query, **arguments)` on to the next base, which is
a `QueryFn` or a transform over one, so all three of a problem's classes have its signature.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from pointsketch.sketches import (
    F2Sketch,
    FacilitySketch,
    Grid,
    GuidedKCenterSketch,
    ImprovingF2Sketch,
    InputError,
    KCenterSketch,
    MaxCutSketch,
    RegressionSketch,
    SignSketch,
    Sketch,
)
from pointsketch.sketches.toolkit import CENTERS_FOR_A_RADIUS, EUCLIDEAN, Design
from pointsketch.transforms.combining.template import AnyGrid, Unplanned, on_grid, required
from pointsketch.transforms.elements.fields import ColumnsAndRoles, Roles

_LEARNT = {"scale": "auto", "missing": "mean"}


class Definition:
    def __init__(self, like: Sketch[Any] | Unplanned, query: str, **arguments: Any) -> None:
        super().__init__(like, query, **arguments)  # type: ignore[call-arg]


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


class _Clustering(Definition):
    _objective: ClassVar[str]

    def __init__(
        self,
        grid: AnyGrid = None,
        k: int | None = None,
        *,
        fixed_centers: Any = None,
        candidates: Any = None,
        min_size: int | None = None,
        capacity: int | None = None,
        groups: Sequence[Any] | None = None,
        slack: float | None = None,
        scale: ArrayLike | Literal["auto"] = 1.0,
        missing: ArrayLike | Literal["mean"] | None = None,
        weight_step: float | None = None,
        guide: Any = None,
        epsilon: float | None = None,
        improving: bool = False,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        """
        Args:
            grid: Best left out, or just a metric, "cosine" or "geo". The sketch is then a
                `KMeansSketch`. A `Grid`, or a dict of its arguments, gives a `CoresetSketch`.
            k: The number of centers.
            fixed_centers: Centers that must be among the k.
            candidates: The only places where any other center may be.
            min_size: The fewest points that a center takes.
            capacity: The most points that a center takes.
            groups: The labels for `slack`, which takes no `Grid`. Rows then need a `group_column`.
            slack: A group's share of a cluster is within 1 ± this times its overall share.
            scale: Each column's factor. With "auto", a first pass over bounded rows divides each
                by its standard deviation. That pass also learns the categories of any text among
                `columns`, and a `weight_step`. A `Grid` has its own for this and the next two.
            missing: What a blank takes in each column. "mean" asks for the same first pass.
            weight_step: Weights need not be whole, and are rounded to this.
            guide: A sample of the points for the guide to start from, which spares a stream
                shuffling its rows. With a `Grid`, the sketch is a `GuidedCoresetSketch`.
            epsilon: The relative error to size the sketch for, in place of `memory`.
            improving: Let the error vanish as the stream grows. Elements are then `Updates`
                with positions, and cannot delete.
            memory: The sketch's size in bytes. The default depends on the dimension.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        design = Design(required("k", k), epsilon, memory, seed, guide, improving, groups)
        reading = {"scale": scale, "missing": missing, "weight_step": weight_step}
        learns = tuple(name for name, word in _LEARNT.items() if _is_word(reading[name], word))
        stated = _given(**{name: reading[name] for name in reading if name not in learns})
        if not improving and grid in (None, "cosine", "geo"):
            named = any("=" in name for name in roles.get("columns") or ())
            columns: Any = roles.get("columns") if named or np.size(scale) > 1 else None
            like: Any = design.without_grid(str(grid or EUCLIDEAN), columns, **stated)
        elif learns or len(stated) > 1 or np.any(np.not_equal(scale, 1)):
            raise InputError("a sketch on a grid takes its scale, blanks and weight step from that")
        else:
            like = on_grid(grid, design.on_grid, guide)
        sites = _given(fixed_centers=fixed_centers, candidates=candidates)
        quotas = _given(min_size=min_size, capacity=capacity, slack=slack)
        super().__init__(
            like, self._objective, k=k, **sites, **quotas, **_given(learns=learns or None), **roles
        )


class KMeansDefinition(_Clustering):
    _objective = "kmeans"


class KMedianDefinition(_Clustering):
    _objective = "kmedian"


class KCenterDefinition(Definition):
    def __init__(
        self,
        grid: AnyGrid = None,
        k: int | None = None,
        *,
        radius: float | None = None,
        outliers: int = 0,
        fixed_centers: Any = None,
        candidates: Any = None,
        min_size: int | None = None,
        capacity: int | None = None,
        groups: Sequence[Any] | None = None,
        slack: float | None = None,
        guide: Any = None,
        epsilon: float | None = None,
        alpha: float = 4.0,
        doubling_dimension: float | None = None,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        """
        Args:
            grid: The bounds and the resolution of the points: a `Grid`, or a dict of its
                arguments. On bounded input a transform can find it, if this is left out or is
                just a metric, "cosine" or "geo".
            k: The number of centers.
            radius: In place of k: as few centers as leave every point within this distance.
            outliers: This many points may be left out.
            fixed_centers: Centers that must be among the k.
            candidates: The only places where any other center may be.
            min_size: The fewest points that a center takes.
            capacity: The most points that a center takes.
            groups: The labels for `slack`. Elements are then `Updates` with groups.
            slack: A group's share of a cluster is within 1 ± this times its overall share.
            guide: A sample of the points, as for `GuidedKCenterSketch`. Give one beyond five
                dimensions, for a tight `upper`.
            epsilon: In place of a guide and `memory`, the relative error to size the sketch for,
                as for `KCenterSketch`. It suits data of a small doubling dimension.
            alpha: The approximation factor. A larger one gives a smaller and coarser sketch.
            doubling_dimension: Of the data, if known. With no guide, it lowers the reduced
                dimension.
            memory: The sketch's size in bytes. The default depends on the dimension.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        if guide is not None and epsilon is not None:
            raise InputError("k-center takes a guide or epsilon, but not both")
        centers = CENTERS_FOR_A_RADIUS if k is None and radius is not None else required("k", k)
        shared: dict[str, Any] = {"alpha": alpha, "groups": groups, "memory": memory, "seed": seed}

        def make(grid: Grid) -> Sketch[Any]:
            if guide is not None:
                return GuidedKCenterSketch(grid, guide, k=centers, **shared)
            return KCenterSketch(
                grid,
                k=centers,
                outliers=outliers,
                constrained=capacity is not None or min_size is not None,
                doubling_dimension=doubling_dimension,
                epsilon=epsilon,
                **shared,
            )

        query = {"k": k, "outliers": outliers, "capacity": capacity, "slack": slack}
        sites = _given(fixed_centers=fixed_centers, candidates=candidates)
        like = on_grid(grid, make, next(iter(sites.values()), None) if guide is None else guide)
        more = _given(radius=radius, min_size=min_size)
        super().__init__(like, "kcenter", **query, **more, **sites, **roles)


class DiameterDefinition(Definition):
    def __init__(
        self,
        grid: AnyGrid = None,
        *,
        guide: Any = None,
        alpha: float = 4.0,
        doubling_dimension: float | None = None,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        """
        Args:
            grid: The bounds and the resolution of the points: a `Grid`, or a dict of its
                arguments. On bounded input a transform can find it, if this is left out or is
                just a metric, "cosine" or "geo".
            guide: A sample of the points, as for `GuidedKCenterSketch`. Give one beyond five
                dimensions, for a tight `upper`.
            alpha: The approximation factor. A larger one gives a smaller and coarser sketch.
            doubling_dimension: Of the data, if known. With no guide, it lowers the reduced
                dimension.
            memory: The sketch's size in bytes. The default depends on the dimension.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """

        def make(grid: Grid) -> Sketch[Any]:
            if guide is not None:
                return GuidedKCenterSketch(grid, guide, alpha=alpha, memory=memory, seed=seed)
            return KCenterSketch(
                grid, alpha=alpha, doubling_dimension=doubling_dimension, memory=memory, seed=seed
            )

        super().__init__(on_grid(grid, make, guide), "diameter", **roles)


class FurthestDefinition(Definition):
    def __init__(
        self,
        grid: AnyGrid = None,
        others: Any = None,
        *,
        guide: Any = None,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        """
        Args:
            grid: The bounds and the resolution of the points: a `Grid`, or a dict of its
                arguments. On bounded input a transform can find it, if this is left out or is
                just a metric, "cosine" or "geo".
            others: The points from which distance is measured.
            guide: A sample of the points, as for `GuidedKCenterSketch`. Give one beyond five
                dimensions, for a tight `upper`.
            memory: The sketch's size in bytes. The default depends on the dimension.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """

        def make(grid: Grid) -> Sketch[Any]:
            if guide is not None:
                return GuidedKCenterSketch(grid, guide, memory=memory, seed=seed)
            return KCenterSketch(grid, memory=memory, seed=seed)

        like = on_grid(grid, make, required("others", others) if guide is None else guide)
        super().__init__(like, "furthest", others=others, **roles)


class MaxCutDefinition(Definition):
    def __init__(
        self,
        grid: AnyGrid = None,
        norm: float = 2.0,
        *,
        reduce_to: int | None = None,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        """
        Args:
            grid: The bounds and the resolution of the points: a `Grid`, or a dict of its
                arguments. On bounded input a transform can find it, if this is left out or is
                just a metric, "cosine" or "geo".
            norm: Distance is in the ℓp norm with this p.
            reduce_to: Keep only a projection to this many dimensions; ℓ2 only.
            memory: The sketch's size in bytes. The default depends on the dimension.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        make = partial(MaxCutSketch, reduce_to=reduce_to, memory=memory, seed=seed)
        super().__init__(on_grid(grid, make), "maxcut", norm=norm, **roles)


class FacilityDefinition(Definition):
    def __init__(
        self,
        grid: AnyGrid = None,
        opening_cost: float | None = None,
        *,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        """
        Args:
            grid: The bounds and the resolution of the points: a `Grid`, or a dict of its
                arguments. On bounded input a transform can find it, if this is left out or is
                just a metric, "cosine" or "geo".
            opening_cost: The cost of each facility, in units of distance.
            memory: The sketch's size in bytes. The default depends on the dimension.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        cost = required("opening_cost", opening_cost)
        make = partial(FacilitySketch, opening_cost=cost, memory=memory, seed=seed)
        super().__init__(on_grid(grid, make), "facility", **roles)


class F2Definition(Definition):
    def __init__(
        self,
        *,
        improving: bool = False,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        """
        Args:
            improving: Let the error vanish as the stream grows. Elements are then `Updates`
                with positions, and cannot delete.
            memory: The sketch's size in bytes; 2 MB by default.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        if improving and memory is not None:
            raise InputError("an improving F2 sketch grows with its stream, and takes no memory")
        like = ImprovingF2Sketch(seed=seed) if improving else F2Sketch(memory=memory, seed=seed)
        super().__init__(like, "f2", **roles)


class RegressDefinition(Definition):
    def __init__(
        self,
        columns: int | Sequence[str],
        *,
        ridge: float = 0.0,
        intercept: bool = True,
        **roles: Unpack[Roles],
    ) -> None:
        """
        Args:
            columns: The number of columns, or their names. The last is the target.
            ridge: This times the sum of the squared slopes is added to the objective.
            intercept: Whether to fit one.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        super().__init__(
            RegressionSketch(columns), "regress", ridge=ridge, intercept=intercept, **roles
        )


class ImprovingRegressDefinition(Definition):
    def __init__(
        self,
        columns: int | Sequence[str],
        magnitudes: ArrayLike,
        *,
        ridge: float = 0.0,
        intercept: bool = True,
        seed: int = 0,
        **roles: Unpack[Roles],
    ) -> None:
        """
        Args:
            columns: The number of columns, or their names. The last is the target.
            magnitudes: The largest absolute value, of all columns or of each.
            ridge: This times the sum of the squared slopes is added to the objective.
            intercept: Whether to fit one.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        like = SignSketch(columns, magnitudes, seed=seed)
        super().__init__(like, "regress", ridge=ridge, intercept=intercept, **roles)


class EmbeddingDefinition(Definition):
    def __init__(
        self,
        columns: int | Sequence[str],
        magnitudes: ArrayLike,
        *,
        seed: int = 0,
        **roles: Unpack[Roles],
    ) -> None:
        """
        Args:
            columns: The number of columns, or their names.
            magnitudes: The largest absolute value, of all columns or of each.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        super().__init__(SignSketch(columns, magnitudes, seed=seed), "embedding", **roles)


class ProductDefinition(Definition):
    def __init__(
        self,
        columns: int | Sequence[str],
        magnitudes: ArrayLike,
        split: int,
        *,
        seed: int = 0,
        **roles: Unpack[Roles],
    ) -> None:
        """
        Args:
            columns: The number of columns, or their names.
            magnitudes: The largest absolute value, of all columns or of each.
            split: A is this many columns, and B the rest.
            seed: The sketch's randomness. Only sketches with one seed can be added.
            **roles: What the fields of rows mean, as for `SketchFn`.

        Raises:
            InputError: An argument is out of range.
        """
        super().__init__(
            SignSketch(columns, magnitudes, seed=seed), "product", split=split, **roles
        )
