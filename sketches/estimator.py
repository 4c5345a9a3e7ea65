"""A scikit-learn estimator over `KMeansSketch`. It needs the extra `sklearn`."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import issparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from pointsketch.sketches import Clustering, CoresetSketch, Grid, GuidedCoresetSketch, InputError
from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.notices import as_notice
from pointsketch.sketches.core.distances import distances, nearest
from pointsketch.sketches.core.frames import column_names
from pointsketch.sketches.core.grid import scaled
from pointsketch.sketches.core.metrics import EUCLIDEAN, metric_named
from pointsketch.sketches.core.survey import asked_of
from pointsketch.sketches.core.updates import as_reals, in_steps, with_blanks_filled
from pointsketch.sketches.design import Design
from pointsketch.sketches.kmeans.growth import space_of
from pointsketch.sketches.kmeans.sketch import KMeansSketch
from pointsketch.sketches.released import grids

__all__ = ["SketchKMeans", "SketchWarning"]

_PRECISIONS = [np.float64, np.float32]
_LIMITS = "fixed_centers", "candidates", "min_size", "capacity", "slack"


class SketchWarning(UserWarning):
    """How the estimator passes on a `Notice`.

    Args:
        notice: The warning, or the advice.

    Example:
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     _ = SketchKMeans(1, grid=Grid(-1e9, 1e9)).fit([[0.1], [0.2]])
        >>> caught[0].message.code
        'coarse-grid'
    """

    def __init__(self, notice: str) -> None:
        super().__init__(notice)

    @property
    def code(self) -> str:
        """The notice's code."""
        return as_notice(self.args[0]).code


class SketchKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means that learns batch by batch, and can forget.

    Centers are solved for when first asked for, so `partial_fit` and `forget` only update
    `sketch_`. A cluster keeps its label from one batch to the next. A call that is refused
    changes nothing. A frame may have columns of text and of vectors. The first batch tells the
    categories, and the step to which weights are rounded if any is not whole. A doubt about the
    centers, or advice on a column, is a `SketchWarning`.

    Args:
        n_clusters: The number of centers.
        metric: "euclidean", "cosine" or "geo", as for `KMeansSketch`.
        scale: Each column's factor, or "auto" to divide it by its deviation in the first batch.
        missing: What a blank takes in each column, or "mean" for its mean in the first batch.
        grid: Only to get a `CoresetSketch` on this grid, which then sets the metric too.
        guide: A sample of the data for the guide to start from. With a `grid`, the sketch is a
            `GuidedCoresetSketch`, and this may be "first" for the first batch.
        memory: About the sketch's size in bytes, in place of `epsilon`.
        epsilon: The relative error for which the sketch is sized.
        fixed_centers: With the next four, limits on the centers, as for `KMeansSketch.kmeans`.
        candidates: Likewise.
        min_size: Likewise. The `labels_` from `fit` keep this and the next two exactly. `predict`
            labels each row by itself, by the centers' prices, and keeps them roughly.
        capacity: Likewise.
        slack: Likewise. Rows then come with `groups`, all of which the first batch must have.
        seed: The sketch's randomness.
        random_state: scikit-learn's name for it, which overrides it: a number, or a `RandomState`
            to draw one from. With None, results are still the same in every run.

    Attributes:
        sketch_: The sketch of all the rows that are held. It can be saved, merged and compared.

    Example:
        >>> model = SketchKMeans(2).partial_fit([[0.0], [2.0], [10.0], [50.0]]).forget([[50.0]])
        >>> model.cluster_centers_.tolist(), model.predict([[9.0]]).tolist()
        ([[1.0], [10.0]], [1])
    """

    sketch_: KMeansSketch | CoresetSketch | GuidedCoresetSketch
    # For an estimator that was pickled before it had these.
    metric: str = EUCLIDEAN
    scale: Any = 1.0
    missing: Any = None
    guide: Any = None
    epsilon: float | None = None
    random_state: Any = None
    fixed_centers: Any = None
    candidates: Any = None
    min_size: int | None = None
    capacity: int | None = None
    slack: float | None = None
    _last_groups: Any = None
    _further: tuple[Any, ...] = ()
    _last_batch: Any = None
    _shown: tuple[Floats, Floats] | None = None
    """The centers that were last asked for: as they were solved, and in the order given out."""

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        metric: str = EUCLIDEAN,
        scale: Any = 1.0,
        missing: Any = None,
        grid: Grid | None = None,
        guide: Any = None,
        memory: int | None = None,
        epsilon: float | None = None,
        fixed_centers: Any = None,
        candidates: Any = None,
        min_size: int | None = None,
        capacity: int | None = None,
        slack: float | None = None,
        seed: int = 0,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.scale = scale
        self.missing = missing
        self.grid = grid
        self.guide = guide
        self.memory = memory
        self.epsilon = epsilon
        self.fixed_centers = fixed_centers
        self.candidates = candidates
        self.min_size = min_size
        self.capacity = capacity
        self.slack = slack
        self.seed = seed
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Start anew from `X`, and set `labels_` for it.

        Args:
            X: A point in each row.
            y: Ignored.
            sample_weight: A weight for each row.
            groups: Each row's label, if there is a `slack`.

        Returns:
            The estimator.

        Raises:
            ValueError: A row is outside the given grid or is no point, or a weight is no number.

        Example:
            >>> SketchKMeans(2).fit([[0.0], [0.0], [10.0]]).labels_.tolist()
            [0, 0, 1]
        """
        with self._all_or_nothing():
            self.__dict__.pop("sketch_", None)
            points = self.partial_fit(X, None, sample_weight, groups)._last_batch
            self.labels_ = self._owners(points, groups, _weights(sample_weight, points))
            self._last_batch = self._last_groups = None
        return self

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Add the rows of `X` to those seen so far, and set `labels_` for them.

        Args:
            X: A point in each row.
            y: Ignored.
            sample_weight: A weight for each row.
            groups: Each row's label, if there is a `slack`.

        Returns:
            The estimator.

        Raises:
            ValueError: A row is outside the given grid or is no point, or a weight is no number.

        Example:
            >>> SketchKMeans(1).partial_fit([[0.0], [1.0]]).partial_fit([[5.0]]).cluster_centers_
            array([[2.]])
        """
        with self._all_or_nothing():
            if not hasattr(self, "sketch_"):
                self._further, self._shown = (), None
                self.sketch_ = self._empty_sketch(X, sample_weight, groups)
            points = self._checked(X)
            self._add(points, _weights(sample_weight, points), groups)
        self._solved: dict[int, Clustering] = {}
        self._last_batch, self._last_groups = points.copy(), groups
        self.__dict__.pop("labels_", None)
        return self

    def forget(self, X: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Take out rows that were added before, as if they never had been.

        Args:
            X: A point in each row.
            sample_weight: A weight for each row.
            groups: Each row's label, if there is a `slack`.

        Returns:
            The estimator.

        Raises:
            ValueError: A row is outside the given grid or is no point, or a weight is no number.

        Example:
            >>> SketchKMeans(1).fit([[0.0], [4.0]]).forget([[0.0]]).cluster_centers_
            array([[4.]])
        """
        points = self._checked(X)
        self._add(points, -_weights(sample_weight, points), groups)
        self._solved, self._last_batch = {}, None
        return self

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Ints:
        """`fit`, and then give each row its cluster.

        Args:
            X: A point in each row.
            y: Ignored.
            sample_weight: A weight for each row.
            groups: Each row's label, if there is a `slack`.

        Returns:
            `labels_`.

        Raises:
            ValueError: A row is outside the given grid or is no point, or a weight is no number.

        Example:
            >>> SketchKMeans(2).fit_predict([[0.0], [10.0]], sample_weight=[1, 5]).tolist()
            [1, 0]
        """
        return self.fit(X, None, sample_weight, groups).labels_

    def predict(self, X: Any, groups: Any = None) -> Ints:
        """Find each row's nearest center, or under quotas the one that the prices make cheapest.

        Args:
            X: A point in each row.
            groups: Each row's label, if there is a `slack`.

        Returns:
            The index of that center, for each row.

        Raises:
            ValueError: It is not fitted, it holds no rows, or `X` has other columns.

        Example:
            >>> model = SketchKMeans(2).fit([[0.0], [0.0], [10.0]])
            >>> model.predict([[9.0]]).tolist()
            [1]
        """
        return self._owners(self._checked(X), groups)

    def transform(self, X: Any) -> Floats:
        """Find each row's distance from every center, in the grid's metric.

        Args:
            X: A point in each row.

        Returns:
            A (rows, centers) array.

        Raises:
            ValueError: It is not fitted, it holds no rows, or `X` has other columns.

        Example:
            >>> model = SketchKMeans(2).fit([[0.0], [0.0], [10.0]])
            >>> model.transform([[9.0]]).tolist()
            [[9.0, 1.0]]
        """
        chords = distances(*self._located(self._checked(X))).T
        return np.asarray(metric_named(space_of(self.sketch_).metric).lengths(chords))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Price the centers on some rows.

        Args:
            X: A point in each row.
            y: Ignored.
            sample_weight: A weight for each row, which need not be whole.

        Returns:
            Minus the weighted sum of squared distances from the rows to their nearest centers.

        Raises:
            ValueError: It is not fitted, it holds no rows, or `X` has other columns.

        Example:
            >>> model = SketchKMeans(2).fit([[0.0], [0.0], [10.0]])
            >>> model.score([[8.0]], sample_weight=[0.5])
            -2.0
        """
        squares = np.square(self._nearest(X)[1])
        if sample_weight is None:
            return -float(squares.sum())
        return -float(squares @ np.broadcast_to(np.asarray(sample_weight, float), squares.shape))

    @cached_property
    def labels_(self) -> Ints:
        """The cluster of each row of the last batch, which is kept until this is asked for."""
        if self._last_batch is None:
            raise AttributeError("labels_ is for the rows that fit or partial_fit has just had")
        batch, self._last_batch = self._last_batch, None
        return self._owners(batch, self._last_groups)

    @property
    def cluster_centers_(self) -> Floats:
        """A center in each row: the largest cluster first, and later each where it was before."""
        centers = np.asarray(self._solution().centers)
        if self._shown is None:
            self._shown = centers, centers
        elif self._shown[0] is not centers:
            self._shown = centers, self._in_places_of(self._shown[1], centers)
        return self._shown[1]

    @property
    def inertia_(self) -> float:
        """The estimated sum of squared distances over all the rows that are held."""
        return self._solution().estimate or 0.0

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing is not None
        return tags

    def _seed(self) -> int:
        if self.random_state is None:
            return self.seed
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31))

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Put the attributes back after an error. A sketch that refuses rows is unchanged."""
        before = dict(self.__dict__)
        try:
            yield
        except Exception:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _add(self, points: Any, weights: Any, groups: Any) -> None:
        if (groups is None) != (self.slack is None):
            raise InputError("rows need groups if there is a slack, and take none otherwise")
        if self.grid is None and not isinstance(self.sketch_, KMeansSketch):
            self._further = grids.updated(
                self.sketch_, self._further, points, weights, self.n_clusters
            )
        else:
            self.sketch_.insert(points, weights, groups=groups)

    def _empty_sketch(self, X: Any, sample_weight: Any, groups: Any) -> Any:
        first_batch = self._validated(X, reset=True)
        sample = self.guide
        if isinstance(sample, str):
            if sample != "first":
                raise InputError(f"guide must be a sample of points or 'first', not {sample!r}")
            sample = first_batch if self.grid else None
        labels = None if groups is None else np.unique(np.asarray(groups).astype(str)).tolist()
        design = Design(
            self.n_clusters, self.epsilon, self.memory, self._seed(), sample, groups=labels
        )
        if self.grid is not None:
            if self.missing is not None or not np.array_equal(self.scale, 1):
                raise InputError("with a grid, give that its scale and what blanks take")
            return design.on_grid(self.grid)
        weights = _weights(sample_weight, first_batch)
        return design.without_grid(
            self.metric, **asked_of(first_batch, weights, self.scale, self.missing)
        )

    def _solution(self) -> Clustering:
        check_is_fitted(self, "sketch_")
        if self.n_clusters not in self._solved:
            limits = {name: getattr(self, name) for name in _LIMITS}
            solved = grids.kmeans((self.sketch_, *self._further), self.n_clusters, limits)
            self._solved[self.n_clusters] = solved
            for notice in (*solved.warnings, *solved.advice):
                warnings.warn(SketchWarning(notice), stacklevel=3)
        if (result := self._solved[self.n_clusters]).centers is None:
            reason = "; the total weight is zero or less" if result.count <= 0 else ""
            raise InputError(f"there are no centers: {result.status}{reason}")
        return result

    def _owners(self, points: Any, groups: Any, weights: Ints | None = None) -> Ints:
        """Each checked row's center. With `weights`, they are all the rows that are held."""
        if (rule := self._solution().rule) is None:
            return nearest(*self._located(points))[0]
        gaps = distances(self._scaled(self.cluster_centers_), self._scaled(rule.centers))
        places: Ints = linear_sum_assignment(gaps)[1]
        if weights is None:
            return places[rule.assign(points, groups)]
        steps = in_steps(weights, space_of(self.sketch_).weight_step)
        return places[rule.assign_all(points, steps, groups)]

    def _in_places_of(self, earlier: Floats, centers: Floats) -> Floats:
        """The centers, each in the place of the earlier one that it is matched to."""
        gaps = distances(self._scaled(centers), self._scaled(earlier))
        matched = linear_sum_assignment(np.square(gaps))[1]
        order: Ints = np.append(matched, np.setdiff1d(np.arange(len(centers)), matched))
        return centers[order]

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self, "sketch_")
        rows, space = self._validated(X, reset=False), space_of(self.sketch_)
        if names := column_names(rows):
            held = {re.split(r"[\[=]", name)[0] for name in space.columns or ()}
            by_name = set(space.columns or ()) <= set(names) or held <= set(names)
            rows = as_reals(rows, None, space.columns if by_name else None)
        return rows if issparse(rows) else with_blanks_filled(rows, space.missing)

    def _validated(self, X: Any, reset: bool) -> Any:
        """A frame stays one, since its columns go by name and need not hold numbers."""
        if column_names(X) and len(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        finite = (
            True
            if self.missing is None and not getattr(self.grid, "missing", None)
            else "allow-nan"
        )
        return validate_data(
            self, X, reset=reset, accept_sparse="csr", dtype=_PRECISIONS, ensure_all_finite=finite
        )

    def _scaled(self, points: Any) -> Floats:
        return scaled(points, space_of(self.sketch_).scale, space_of(self.sketch_).metric)

    def _located(self, points: Any) -> tuple[Floats, Floats]:
        """Checked rows and the centers, where distances between them are straight lines."""
        return self._scaled(points), self._scaled(self.cluster_centers_)

    def _nearest(self, X: Any) -> tuple[Ints, Floats]:
        owners, chords = nearest(*self._located(self._checked(X)))
        return owners, metric_named(space_of(self.sketch_).metric).lengths(chords)


def _weights(sample_weight: Any, points: Any) -> Any:
    """One for each row. The sketch checks them."""
    weights = np.asanyarray(1 if sample_weight is None else sample_weight)
    if weights.dtype.kind not in "iuf" or weights.shape not in ((), points.shape[:1]):
        raise InputError(
            f"expected one number as weight, or one for each of {points.shape[0]} rows"
        )
    return weights * np.ones(points.shape[0], np.int64)
