"""Numbers, points and aligned columns, as the table prints them."""

from collections.abc import Iterator, Sequence

from pointsketch.pipelines.runtime.monitor import printable
from pointsketch.sketches.toolkit import Floats
from pointsketch.transforms.rows.names import numbered

_MOST_ROWS = 20
_MOST_COLUMNS = 8


def number(value: float | None) -> str:
    """
    >>> number(1234567.8), number(0.000123456), number(12.5), number(4e20)
    ('1,234,568', '0.0001235', '12.5', '4e+20')
    """
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def points(
    title: str,
    values: Floats | None,
    columns: Sequence[str],
    sizes: Floats | None = None,
    names: Sequence[str] | None = None,
) -> Iterator[str]:
    """The first few points, numbered or with `names`, and with their clusters' `sizes` if any."""
    if values is None or not len(values):
        return
    shown = values[:_MOST_ROWS, :_MOST_COLUMNS]
    head = [title, *(columns or numbered(shown.shape[1]))[:_MOST_COLUMNS]]
    labels = names or map(str, range(len(shown)))
    rows = [
        [label, *map(number, point)] for label, point in zip(labels, shown.tolist(), strict=False)
    ]
    if sizes is not None:
        head.insert(1, "points")
        for row, size in zip(rows, sizes, strict=False):
            row.insert(1, f"{size:,.0f}")
    yield from aligned([head, *rows], left=0)
    if shown.shape != values.shape:
        yield f"--json gives all {values.shape[0]} rows and {values.shape[1]} columns"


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
