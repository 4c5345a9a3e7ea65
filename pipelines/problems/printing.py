"""Numbers, points and aligned columns, as the table prints them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pointsketch.pipelines.runtime.monitor import printable
from pointsketch.sketches.toolkit import Floats, readable
from pointsketch.sketches.toolkit import number as number
from pointsketch.transforms.rows import numbered

_MOST_ROWS = 20
_MOST_COLUMNS = 8
_MOST_COMPARED = 256
"""The points among which the nearest two are sought."""
_NOISE = 1e-9
"""Points that differ by less than this share of their coordinates count as the same."""


def coordinates(values: Floats, decimals: int = 0) -> list[list[str]]:
    """Each point's, to at least so many decimals, and to two digits of the nearest two's gap.

    >>> coordinates(np.array([[40.7123, -122.41234], [40.7123, -122.38321]]))
    [['40.712', '-122.412'], ['40.712', '-122.383']]
    """
    some = values[:_MOST_COMPARED]
    gaps = np.abs(some[:, None] - some)
    gaps = np.where(gaps > _NOISE * np.abs(some), gaps, 0).max(axis=2, initial=0)
    if 0 < (least := gaps[gaps > 0].min(initial=math.inf)) < math.inf:
        decimals = max(decimals, 1 - math.floor(math.log10(least)))

    def text(value: float) -> str:
        if not decimals or not 10.0 ** (3 - decimals) < abs(value) < 10.0 ** (15 - decimals):
            return number(value)  # whose four digits are enough, or a float has no more
        return f"{value:,.{decimals}f}".rstrip("0").removesuffix(".")

    return [list(map(text, point)) for point in values.tolist()]


def points(
    title: str,
    values: Floats | None,
    columns: Sequence[str],
    sizes: Floats | None = None,
    names: Sequence[str] | None = None,
    categories: Mapping[str, Sequence[Mapping[str, float]]] | None = None,
) -> Iterator[str]:
    """The first few points, numbered or with `names`, and with their clusters' `sizes` if any.

    A cluster's commonest `categories` take the place of their coordinates.
    """
    if values is None or not len(values):
        return
    if categories:
        numeric = [j for j, name in enumerate(columns) if name.partition("=")[0] not in categories]
        values, columns = values[:, numeric], [columns[j] for j in numeric]
    shown = values[:_MOST_ROWS, :_MOST_COLUMNS]
    head = [title, *(columns or numbered(shown.shape[1]))[:_MOST_COLUMNS]]
    labels = names or map(str, range(len(shown)))
    rows = [[label, *point] for label, point in zip(labels, coordinates(shown), strict=False)]
    if sizes is not None:
        head.insert(1, "points")
        for row, size in zip(rows, sizes, strict=False):
            row.insert(1, f"{size:,.0f}")
    for column, clusters in (categories or {}).items():
        head.append(column)
        for row, shares in zip(rows, clusters, strict=False):
            row.append(", ".join(f"{value} {share:.0%}" for value, share in shares.items()))
    yield from aligned([head, *rows], left=0)
    if shown.shape != values.shape:
        yield f"--json gives all {values.shape[0]} rows and {values.shape[1]} columns"


def kept_values(result: Any) -> Iterator[str]:
    """Each cluster's means and example rows, if its sketch kept any."""
    means, examples = getattr(result, "means", None) or {}, getattr(result, "examples", None)
    for label in range(min(len(result.centers), _MOST_ROWS)) if means or examples else ():
        about = [
            f"mean {name} {_mean(values[label], result.mean_intervals[name][label])}"
            for name, values in means.items()
        ]
        yield printable(f"center {label}: {', '.join(about)}".rstrip())
        yield from (f"  {example(row)}" for row in (examples[label] if examples else ()))


def example(row: Mapping[str, str | None]) -> str:
    """
    >>> example({"id": "7", "text": None})
    'id: 7  text: -'
    """
    return printable("  ".join(f"{name}: {readable(value or '-')}" for name, value in row.items()))


def _mean(value: float | None, ends: Sequence[float] | None) -> str:
    if not ends or ends[0] == ends[1]:
        return number(value)
    return f"{number(value)} ({number(ends[0])} to {number(ends[1])})"


def aligned(rows: list[list[str]], left: int) -> Iterator[str]:
    """The rows in columns, of which the first `left` are flush left."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(widths[j]) if j < left else cell.rjust(widths[j])
            for j, cell in enumerate(row)
        )
        yield "  ".join(cells)
