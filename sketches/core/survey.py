"""What a table's own rows say about its columns: their spreads, their means and their categories.

A sketch keeps all of it in its spec, so that a delete, or tomorrow's row, is read as today's was.
A category is a coordinate that is 0 or 1, and is named as `plan=basic`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.core import frames
from pointsketch.sketches.core.updates import as_matrix

MOST_CATEGORIES = 32
"""Each is a coordinate, and a rarer value adds about the same distance wherever its row goes."""

_MOST_COUNTED = 10_000
"""A column with more values than this holds ids or free text."""

_DIGITS = 5
"""What is learnt is rounded to this many digits, so that it hardly depends on the rows' order."""

_BAND_BITS = 8
"""Values are summed apart by size, so that a huge one which is deleted takes no others' digits."""

_STEPS_PER_WEIGHT = 300
"""With at least so many steps in the mean weight, rounding moves it by under 0.2%. Ten times as
many still leave room for 10^8 rows."""

_Sums = tuple[Fraction, Fraction, Fraction, Fraction]
"""The net weight, the sum, the sum of squares, and the weight with no regard to signs."""


@dataclass
class Survey:
    """Net sums over rows, which add up. A row that is inserted and deleted plays no part."""

    sums: dict[tuple[str, int], _Sums] = field(default_factory=dict)
    """By column, and by band of size."""

    counts: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    def add_numbers(self, name: str, values: Any, weights: Floats) -> None:
        """NaN is a blank."""
        filled = np.isfinite(values)
        values, weights = np.asarray(values[filled], np.float64), weights[filled]
        bands = np.frexp(values)[1] // _BAND_BITS
        for band in np.unique(bands).tolist():
            own, weighed = values[bands == band], weights[bands == band]
            origin, offsets = Fraction(own[0]), own - own[0]
            weight, total, squares = (Fraction(weighed @ offsets**p) for p in range(3))
            squares += origin * (2 * total + origin * weight)
            gross = Fraction(np.abs(weighed).sum())
            self._add((name, band), (weight, total + origin * weight, squares, gross))

    def add_labels(self, name: str, labels: Any, weights: Floats) -> None:
        """Empty text is a blank."""
        values, codes = np.unique(labels, return_inverse=True)
        found = dict(zip(values.tolist(), np.bincount(codes, weights).tolist(), strict=True))
        found.pop("", None)
        self._count(name, found)

    @classmethod
    def total(cls, surveys: Iterable["Survey"]) -> Self:
        total = cls()
        for survey in surveys:
            for place, sums in survey.sums.items():
                total._add(place, sums)
            for name, counts in survey.counts.items():
                total._count(name, counts)
        return total

    def categories(self, name: str) -> tuple[str, ...]:
        """The commonest values of a column of text, in the order of the alphabet."""
        live = sorted((-count, value) for value, count in self.counts[name].items() if count > 1e-9)
        if not live:
            raise InputError(f"column {name!r} has no value in any live row")
        return tuple(sorted(value for _, value in live[:MOST_CATEGORIES]))

    def settings(self, columns: Sequence[str]) -> dict[str, Any]:
        """The `columns` with their categories spelt out, and each one's `scale` and `missing`."""
        names, scales, means = zip(*self._coordinates(columns), strict=True)
        return {"columns": names, "scale": scales, "missing": means}

    def stored(self) -> dict[str, Any]:
        """As JSON holds it."""
        sums = [[*place, *map(str, own)] for place, own in self.sums.items()]
        return {"sums": sums, "counts": self.counts}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        sums: Any = {(name, band): tuple(map(Fraction, own)) for name, band, *own in stored["sums"]}
        counts = {name: Counter(own) for name, own in stored["counts"].items()}
        return cls(sums, defaultdict(Counter, counts))

    def _add(self, place: tuple[str, int], sums: _Sums) -> None:
        added: Any = tuple(map(sum, zip(self.sums.get(place, (0,) * 4), sums, strict=True)))
        self.sums[place] = added

    def _count(self, name: str, counts: Any) -> None:
        self.counts[name].update(counts)
        if len(self.counts[name]) > _MOST_COUNTED:
            raise InputError(
                f"column {name!r} has over {_MOST_COUNTED:,} different values, so it holds ids or "
                "free text, and no categories; leave it out"
            )

    def _coordinates(self, columns: Sequence[str]) -> Iterator[tuple[str, float, float]]:
        bands = defaultdict(list)
        for (name, _), sums in self.sums.items():
            if abs(sums[0]) > sums[3] / 10**9:  # or else its rows have cancelled
                bands[name].append(sums)
        for name in columns:
            if name in self.counts:
                counts = self.counts[name]
                for value in self.categories(name):
                    yield f"{name}={value}", 1.0, _rounded(counts[value] / counts.total())
            else:
                yield name, *_scale_and_mean(bands[name])


def learnt(rows: Any, columns: Sequence[str] | None = None, weights: Any = 1) -> dict[str, Any]:
    """The arguments with which a sketch takes a table's columns as they come.

    Each numeric column is divided by its standard deviation, and a blank takes its column's mean.
    A column of text gives a coordinate for each of its 32 commonest values. Any other value is as
    far from each of those as from the rest.

    Args:
        rows: A frame or a table of typical rows.
        columns: The names of those to use. The default is all.
        weights: The rows' weights, which need not be whole.

    Returns:
        `columns`, `scale`, `missing` and `weight_step`, for `KMeansSketch`, `Grid`,
        `Grid.covering`, or the transforms `KMeans` and `KMedian`.

    Raises:
        InputError: The rows have no names, a column is absent, or one holds ids or free text.

    Example:
        >>> import pyarrow as pa
        >>> from pointsketch.sketches import KMeansSketch
        >>> rows = pa.table({"age": [20, 60, None], "plan": ["basic", "pro", "pro"]})
        >>> sketch = KMeansSketch(k=1, **learnt(rows))
        >>> sketch.insert(rows)
        >>> sketch.columns, sketch.kmeans(1).centers.round(2).tolist()
        (('age', 'plan=basic', 'plan=pro'), [[40.0, 0.33, 0.67]])
    """
    present = frames.column_names(rows)
    if present is None:
        raise InputError("expected a frame or a table whose columns have names")
    survey, names = Survey(), []
    weighed = np.broadcast_to(np.asarray(weights, np.float64), len(rows))
    for name in columns or present:
        if name not in present:
            raise InputError(f"no column {name!r} among {', '.join(present)}")
        if (labels := frames.as_labels(rows[name])) is not None:
            survey.add_labels(name, labels, weighed)
            names.append(name)
            continue
        values = frames.as_array(rows[name])
        own = [name] if values.ndim == 1 else [f"{name}[{j}]" for j in range(values.shape[1])]
        for each, column in zip(own, as_matrix(values, len(own)).T, strict=True):
            survey.add_numbers(each, column, weighed)
        names += own
    return survey.settings(names) | {"weight_step": weight_step_for(weighed)}


def asked_of(rows: Any, weights: Floats, scale: Any, missing: Any) -> dict[str, Any]:
    """As `learnt`, for any rows, but `scale` and `missing` only if they are "auto" and "mean"."""
    words = {"scale": (scale, "auto"), "missing": (missing, "mean")}
    asked = [
        name for name, (value, word) in words.items() if isinstance(value, str) and value == word
    ]
    names = frames.column_names(rows) or ()
    if names and (asked or any(frames.as_labels(rows[name]) is not None for name in names)):
        found = learnt(rows, weights=weights)
    elif asked:
        survey, matrix = Survey(), as_matrix(rows, None)
        for j, column in enumerate(matrix.T):
            survey.add_numbers(str(j), column, weights)
        found = survey.settings(list(map(str, range(matrix.shape[1])))) | {
            "columns": matrix.shape[1]
        }
    else:
        found = {"columns": frames.coordinate_names(rows) or rows.shape[1]}
    stated = {"scale": scale, "missing": missing, "weight_step": weight_step_for(weights)}
    return stated | {name: found[name] for name in ("columns", *asked)}


def weight_step_for(weights: Floats) -> float | None:
    """A power of ten to which weights like these can be rounded, or None if they are whole."""
    sizes = np.abs(weights[np.isfinite(weights) & (weights != 0)])
    if (sizes == np.floor(sizes)).all():
        return None
    return float(f"1e{math.floor(math.log10(sizes.mean() / _STEPS_PER_WEIGHT))}")


def _scale_and_mean(bands: list[_Sums]) -> tuple[float, float]:
    """A column that does not vary keeps the scale 1."""
    weight, total, squares = (Fraction(sum(sums[j] for sums in bands)) for j in range(3))
    if weight <= 0:
        return 1.0, 0.0
    mean = total / weight
    spread = math.sqrt(max(float(squares / weight - mean**2), 0.0))
    if spread <= 1e-12 * abs(float(mean)) or spread < 1e-19:
        return 1.0, float(mean)
    return _rounded(1 / spread), round(float(mean), _DIGITS - math.ceil(math.log10(spread)))


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
