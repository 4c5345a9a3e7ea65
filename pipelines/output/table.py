"""Results as people read them."""

from collections.abc import Iterator, Sequence
from typing import Any

from pointsketch.pipelines.monitor import printable

Record = dict[str, Any]

MEANINGS = {
    "kmeans": "sum of squared distances",
    "kmedian": "sum of distances",
    "kcenter": "radius",
    "diameter": "diameter",
    "maxcut": "cut value",
    "facility": "sum of radii",
    "f2": "sum of squared frequencies",
    "regress": "residual norm",
}

_DETAILED_RESULTS = 12
_MOST_ROWS, _MOST_COLUMNS = 20, 8


def number(value: float | None) -> str:
    """
    >>> number(1234567.8), number(0.000123456), number(12.5), number(4e20)
    ('1,234,568', '0.0001235', '12.5', '4e+20')
    """
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def label(record: Record) -> str:
    """The problem, key, window and pane, as far as they apply."""
    pane = record.get("pane") and f"({record['pane']}{', final' * record['final']})"
    return printable(
        "  ".join(filter(None, [record["problem"], record["key"], _window(record), pane]))
    )


def line(record: Record) -> str:
    """One result on one line."""
    found = f"{MEANINGS[record['problem']]} {number(record['estimate'])}  {_certainty(record)}"
    outcome = found if record["status"] == "ok" else printable(record["status"])
    return f"{label(record)}: {record['count']:,} points, {outcome}"


def lines(records: Sequence[Record]) -> Iterator[str]:
    """A few results in full; many as one row each."""
    if len(records) <= _DETAILED_RESULTS:
        for index, record in enumerate(records):
            yield from [""] * bool(index)
            yield line(record)
            yield from (f"  {text}" for text in _details(record))
        return
    rows = [["problem", "key", "window", "points", "estimate", "range"]]
    for record in records:
        figures = [f"{record['count']:,}", number(record["estimate"]), _certainty(record)]
        rows.append([record["problem"], record["key"] or "", _window(record), *figures])
    used = [j for j in range(len(rows[0])) if any(row[j] for row in rows[1:])]
    yield from _aligned([[row[j] for j in used] for row in rows], left=len(used) - 3)
    yield "\nAdd --json, or --output, for the centers and every other field."


def _window(record: Record) -> str:
    stamps = [record["window_start"], record["window_end"]]
    if not stamps[0]:
        return ""
    ending = next(
        end for end in ("T00:00:00Z", ":00Z", "Z") if all(s.endswith(end) for s in stamps)
    )
    return " to ".join(stamp.removesuffix(ending).replace("T", " ") for stamp in stamps)


def _certainty(record: Record) -> str:
    if record["status"] != "ok":
        return str(record["status"])
    return (
        "(exact)"
        if record["exact"]
        else f"({number(record['lower'])} to {number(record['upper'])})"
    )


def _details(record: Record) -> Iterator[str]:
    columns = record.get("columns") or ()
    if record.get("coefficients"):
        values, errors = record["coefficients"], record["standard_errors"]
        terms = ["intercept", *(columns or (f"x{j}" for j in range(len(values) - 1)))]
        rows = [
            [terms[j], f"{value:.10g}", number(errors and errors[j])]
            for j, value in enumerate(values)
        ]
        yield from _aligned([["term", "coefficient", "standard error"], *rows], left=1)
        yield f"R² {number(record['r_squared'])}"
    if record.get("cost") is not None:
        yield f"opening and connecting to these facilities costs {number(record['cost'])}"
    for field, title in ("centers", "center"), ("points", "end"), ("outliers", "outlier"):
        if record.get(field):
            yield from _points(
                title, record[field], columns, record["sizes"] if field == "centers" else None
            )
    if record["problem"] == "maxcut" and record["sizes"]:
        yield "the sides hold {} and {} points".format(
            *(f"{size:,.0f}" for size in record["sizes"])
        )


def _points(
    title: str, points: list[list[float]], columns: Sequence[str], sizes: Any
) -> Iterator[str]:
    shown = min(len(points[0]), _MOST_COLUMNS)
    names = columns[:shown] or [f"x{j}" for j in range(shown)]
    rows = [[title, *["points"] * bool(sizes), *names]]
    for index, point in enumerate(points[:_MOST_ROWS]):
        rows.append(
            [str(index), *([f"{sizes[index]:,.0f}"] if sizes else []), *map(number, point[:shown])]
        )
    yield from _aligned(rows, left=0)
    if len(points) > _MOST_ROWS or len(points[0]) > shown:
        yield f"--json gives all {len(points)} rows and {len(points[0])} columns"


def _aligned(rows: list[list[str]], left: int) -> Iterator[str]:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(widths[j]) if j < left else cell.rjust(widths[j])
            for j, cell in enumerate(row)
        )
        yield "  ".join(cells)
