"""A CombineFn for each problem, and its `Globally` and `PerKey` transforms.

All three take the arguments of the problem's definition, and check them at once.
"""

from dataclasses import replace
from typing import Any, Self, Unpack

import apache_beam as beam  # noqa: F401 (the examples use it)

from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import whole
from pointsketch.transforms import definitions
from pointsketch.transforms.combining import merge
from pointsketch.transforms.combining.fns import QueryFn
from pointsketch.transforms.elements.fields import ColumnsAndRoles
from pointsketch.transforms.passes import Passes


class _Refinable(merge.Combine):
    def with_refinement(self, steps: int) -> Self:
        """Then take exact steps of Lloyd's method, each of which reads the rows again.

        One more pass finds the exact cost of the last centers. The input must be bounded.

        Args:
            steps: How many, from 1 to 100.

        Returns:
            Such a transform.

        Raises:
            InputError: `steps` is out of range, or the centers have limits.

        Example:
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     points = pipeline | beam.Create([[1], [3], [90]])
            ...     results = points | KMeans.Globally(k=2).with_refinement(1)
            ...     _ = results | beam.Map(lambda result: print(result.estimate))
            2.0
        """
        recipe = self._recipe
        assert recipe.query is not None
        if limits := recipe.arguments.keys() - {"k"}:
            raise InputError(f"the steps of a refinement would not keep `{min(limits)}`")
        passes = Passes.of_lloyd(recipe.query, recipe.arguments["k"], whole("steps", steps, 1, 100))
        return self._with(_recipe=replace(recipe, passes=passes))


class Sketches:
    """Transforms that emit the sketch itself. They take the arguments of `SketchFn`.

    Example:
        >>> from pointsketch.sketches import F2Sketch
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     items = pipeline | beam.Create(["a", "b", "a"])
        ...     _ = items | Sketches.Globally(F2Sketch()) | beam.Map(print)
        <F2Sketch of 3 points>
    """

    class Globally(merge.Globally):
        """Elements to one sketch for each window."""

        def __init__(self, like: Sketch[Any], **roles: Unpack[ColumnsAndRoles]) -> None:
            super().__init__(like, None, **roles)

    class PerKey(merge.PerKey):
        """(key, element) pairs to one (key, sketch) pair for each key and window."""

        def __init__(self, like: Sketch[Any], **roles: Unpack[ColumnsAndRoles]) -> None:
            super().__init__(like, None, **roles)


class KMeansFn(definitions.KMeansDefinition, QueryFn):
    """Emits a `Clustering`: k centers with a low sum of squared distances.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> KMeansFn(Grid(0, 99, resolution=1), k=1).apply([[1], [2], [9]]).centers.tolist()
        [[4.0]]
    """


class KMeans:
    """The transforms over `KMeansFn`. They take its arguments.

    Example:
        >>> rows = [{"x": 1}, {"x": 3}, {"x": 90}]
        >>> problem = KMeans.Globally(k=2)
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.centers.tolist()))
        [[2.0], [90.0]]
    """

    class Globally(definitions.KMeansDefinition, _Refinable, merge.Globally):
        """Elements to one `Clustering` for each window."""

    class PerKey(definitions.KMeansDefinition, _Refinable, merge.PerKey):
        """(key, element) pairs to one (key, `Clustering`) pair for each key and window."""


class KMedianFn(definitions.KMedianDefinition, QueryFn):
    """Emits a `Clustering`: k centers with a low sum of distances.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> KMedianFn(Grid(0, 99, resolution=1), k=2).apply([[1], [1], [9]]).centers.tolist()
        [[1.0], [9.0]]
    """


class KMedian:
    """The transforms over `KMedianFn`. They take its arguments.

    Example:
        >>> rows = [{"x": 1}, {"x": 3}, {"x": 90}]
        >>> problem = KMedian.Globally(k=1)
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.centers.round().tolist()))
        [[3.0]]
    """

    class Globally(definitions.KMedianDefinition, _Refinable, merge.Globally):
        """Elements to one `Clustering` for each window."""

    class PerKey(definitions.KMedianDefinition, _Refinable, merge.PerKey):
        """(key, element) pairs to one (key, `Clustering`) pair for each key and window."""


class KCenterFn(definitions.KCenterDefinition, QueryFn):
    """Emits a `Covering`: k centers that leave every point within a small radius.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> KCenterFn(Grid(0, 99, resolution=1), k=2).apply([[1], [1], [9]]).estimate
        0.0
    """


class KCenter:
    """The transforms over `KCenterFn`. They take its arguments.

    Example:
        >>> rows = [{"x": 1}, {"x": 3}, {"x": 90}]
        >>> problem = KCenter.Globally(k=3)
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.estimate))
        0.0
    """

    class Globally(definitions.KCenterDefinition, merge.Globally):
        """Elements to one `Covering` for each window."""

    class PerKey(definitions.KCenterDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Covering`) pair for each key and window."""


class DiameterFn(definitions.DiameterDefinition, QueryFn):
    """Emits an `Extreme`: the two points that are furthest apart.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> DiameterFn(Grid(0, 99, resolution=1)).apply([[1], [2], [9]]).estimate
        8.0
    """


class Diameter:
    """The transforms over `DiameterFn`. They take its arguments.

    Example:
        >>> rows = [{"x": 1}, {"x": 3}, {"x": 90}]
        >>> problem = Diameter.Globally()
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.estimate))
        89.0
    """

    class Globally(definitions.DiameterDefinition, merge.Globally):
        """Elements to one `Extreme` for each window."""

    class PerKey(definitions.DiameterDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Extreme`) pair for each key and window."""


class FurthestFn(definitions.FurthestDefinition, QueryFn):
    """Emits an `Extreme`: the live point that is furthest from some others.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> FurthestFn(Grid(0, 99, resolution=1), [[0]]).apply([[1], [9]]).points.tolist()
        [[9.0]]
    """


class Furthest:
    """The transforms over `FurthestFn`. They take its arguments.

    Example:
        >>> rows = [{"x": 1}, {"x": 3}, {"x": 90}]
        >>> problem = Furthest.Globally(others=[[0]])
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.points.tolist()))
        [[90.0]]
    """

    class Globally(definitions.FurthestDefinition, merge.Globally):
        """Elements to one `Extreme` for each window."""

    class PerKey(definitions.FurthestDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Extreme`) pair for each key and window."""


class MaxCutFn(definitions.MaxCutDefinition, QueryFn):
    """Emits a `Cut`: two sides with a large sum of distances between them.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> MaxCutFn(Grid(0, 99, resolution=1)).apply([[1], [2], [9]]).estimate
        15.0
    """


class MaxCut:
    """The transforms over `MaxCutFn`. They take its arguments.

    Example:
        >>> rows = [{"x": 1}, {"x": 3}, {"x": 90}]
        >>> problem = MaxCut.Globally()
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.estimate))
        176.0
    """

    class Globally(definitions.MaxCutDefinition, merge.Globally):
        """Elements to one `Cut` for each window."""

    class PerKey(definitions.MaxCutDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Cut`) pair for each key and window."""


class FacilityFn(definitions.FacilityDefinition, QueryFn):
    """Emits `Facilities`: the cost of opening facilities and connecting to them, in one pass.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> FacilityFn(Grid(0, 99, resolution=1), opening_cost=2).apply([[0], [50]]).estimate
        4.0
    """


class Facility:
    """The transforms over `FacilityFn`. They take its arguments.

    Example:
        >>> rows = [{"x": 0}, {"x": 50}]
        >>> problem = Facility.Globally(opening_cost=2)
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.estimate))
        4.0
    """

    class Globally(definitions.FacilityDefinition, merge.Globally):
        """Elements to one `Facilities` for each window."""

    class PerKey(definitions.FacilityDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Facilities`) pair for each key and window."""


class F2Fn(definitions.F2Definition, QueryFn):
    """Emits a `Result`: the sum of the squared frequencies of the items.

    Example:
        >>> F2Fn().apply(["a", "b", "a"]).estimate
        5.0
    """


class F2:
    """The transforms over `F2Fn`. They take its arguments.

    Example:
        >>> rows = [{"user": "a"}, {"user": "b"}, {"user": "a"}]
        >>> problem = F2.Globally(columns="user")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.estimate))
        5.0
    """

    class Globally(definitions.F2Definition, merge.Globally):
        """Elements to one `Result` for each window."""

    class PerKey(definitions.F2Definition, merge.PerKey):
        """(key, element) pairs to one (key, `Result`) pair for each key and window."""


class RegressFn(definitions.RegressDefinition, QueryFn):
    """Emits a `Regression`: the exact least squares of the last column on the others.

    Example:
        >>> RegressFn(2).apply([[0, 1], [1, 3], [2, 5]]).coefficients.tolist()
        [1.0, 2.0]
    """


class Regress:
    """The transforms over `RegressFn`. They take its arguments.

    Example:
        >>> rows = [{"x": x, "y": 1 + 2 * x} for x in range(3)]
        >>> problem = Regress.Globally(["x", "y"])
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.coefficients.tolist()))
        [1.0, 2.0]
    """

    class Globally(definitions.RegressDefinition, merge.Globally):
        """Elements to one `Regression` for each window."""

    class PerKey(definitions.RegressDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Regression`) pair for each key and window."""


class ImprovingRegressFn(definitions.ImprovingRegressDefinition, QueryFn):
    """Emits a `Regression`: least squares from `Entries`, or from `Updates` with positions.

    Example:
        >>> from pointsketch.sketches import Updates
        >>> rows = Updates([[1, 2], [2, 4], [3, 6]], positions=[0, 1, 2])
        >>> ImprovingRegressFn(2, magnitudes=9).apply([rows]).count
        3
    """


class ImprovingRegress:
    """The transforms over `ImprovingRegressFn`. They take its arguments.

    Example:
        >>> rows = [{"at": i, "a": i, "b": 2 * i} for i in range(3)]
        >>> problem = ImprovingRegress.Globally(["a", "b"], 9, position_column="at")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.coefficients[1].round()))
        2.0
    """

    class Globally(definitions.ImprovingRegressDefinition, merge.Globally):
        """Elements to one `Regression` for each window."""

    class PerKey(definitions.ImprovingRegressDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Regression`) pair for each key and window."""


class EmbeddingFn(definitions.EmbeddingDefinition, QueryFn):
    """Emits an `Approximation`: a subspace embedding of `Entries` or of positioned `Updates`.

    Example:
        >>> from pointsketch.sketches import Updates
        >>> rows = Updates([[1, 2], [2, 4], [3, 6]], positions=[0, 1, 2])
        >>> EmbeddingFn(2, magnitudes=9).apply([rows]).count
        3
    """


class Embedding:
    """The transforms over `EmbeddingFn`. They take its arguments.

    Example:
        >>> rows = [{"at": i, "a": i, "b": 2 * i} for i in range(3)]
        >>> problem = Embedding.Globally(["a", "b"], 9, position_column="at")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.matrix.shape[1]))
        2
    """

    class Globally(definitions.EmbeddingDefinition, merge.Globally):
        """Elements to one `Approximation` for each window."""

    class PerKey(definitions.EmbeddingDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Approximation`) pair for each key and window."""


class ProductFn(definitions.ProductDefinition, QueryFn):
    """Emits an `Approximation`: the product AᵀB, from `Entries` or from `Updates` with positions.

    Example:
        >>> from pointsketch.sketches import Updates
        >>> rows = Updates([[1, 2], [2, 4], [3, 6]], positions=[0, 1, 2])
        >>> ProductFn(2, magnitudes=9, split=1).apply([rows]).count
        3
    """


class Product:
    """The transforms over `ProductFn`. They take its arguments.

    Example:
        >>> rows = [{"at": i, "a": i, "b": 2 * i} for i in range(3)]
        >>> problem = Product.Globally(["a", "b"], 9, 1, position_column="at")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create(rows) | problem
        ...     _ = results | beam.Map(lambda result: print(result.matrix.round().tolist()))
        [[10.0]]
    """

    class Globally(definitions.ProductDefinition, merge.Globally):
        """Elements to one `Approximation` for each window."""

    class PerKey(definitions.ProductDefinition, merge.PerKey):
        """(key, element) pairs to one (key, `Approximation`) pair for each key and window."""
