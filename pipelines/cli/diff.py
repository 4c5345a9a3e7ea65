"""The command that compares two saved sketches, or two ranges of a table of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.cli.saved import add_problem, total_in
from pointsketch.pipelines.formats.writers import to_json
from pointsketch.pipelines.problems import printing
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import specs
from pointsketch.pipelines.storage.table.table import Rollup
from pointsketch.sketches import Change, Changes, F2Sketch, InputError
from pointsketch.sketches import diff as compare
from pointsketch.sketches.toolkit import voiced

_MOST_SHOWN = 20


def declare_diff(parser: Parser) -> None:
    parser.add_argument("first", metavar="BEFORE", help="a saved sketch, or a table of sketches")
    parser.add_argument("second", nargs="?", metavar="AFTER", help="another, of the same spec")
    parser.add_argument("--before", metavar="START/END", help="with a table: the first range")
    parser.add_argument("--after", metavar="START/END", help="with a table: the second range")
    parser.add_argument("--keys", metavar="A,B", help="with a table: add up only these keys")
    add_problem(parser)
    parser.add_argument(
        "--k", type=int, metavar="K", help="the number of clusters; default: those that stand apart"
    )
    parser.add_json()


def diff(values: dict[str, Any]) -> None:
    """which clusters appeared, vanished, grew or moved between two sketches; or F2 of the change"""
    sides = _sides(values)
    before, after = (side.sketch for side in sides)
    doubts = [warning for side in sides for warning in side.warnings]
    if isinstance(before, F2Sketch):
        _diff_of_counts(before, after, doubts, values)
        return
    found = compare(before, after, values.get("k"))
    found = replace(found, warnings=[voiced(w, monitor.as_flag) for w in found.warnings + doubts])
    if "json" in values:
        monitor.show(to_json(found.as_dict() | {"columns": before.columns}))
        return
    for line in _lines(found, before.columns or ()):
        monitor.show(line)


def _sides(values: dict[str, Any]) -> list[Rollup]:
    """A table may stand on either side, or on both."""
    paths = values["first"], values.get("second") or values["first"]
    are_tables = list(map(specs.is_table, paths))
    if not values.get("second") and not (are_tables[0] and {"before", "after"} <= values.keys()):
        raise InputError("give two sketches, or a table of sketches with --before and --after")
    applies = dict(zip(("before", "after"), are_tables, strict=True))
    for name in "before", "after", "keys", "problem":
        if name in values and not applies.get(name, any(are_tables)):
            raise InputError(f"--{name} needs a table of sketches")
    return [
        total_in(path, values.get(side), values) if is_table else Rollup(files.load_sketch(path))
        for path, (side, is_table) in zip(paths, applies.items(), strict=True)
    ]


def _diff_of_counts(
    before: F2Sketch, after: Any, doubts: list[str], values: dict[str, Any]
) -> None:
    if "k" in values:
        raise InputError("sketches of F2 have no clusters; drop --k")
    found = monitor.with_flags(before.squared_distance(after), doubts)
    if "json" in values:
        counts = {"count_before": before.count, "count_after": after.count}
        monitor.show(to_json(found.as_dict() | counts))
        return
    monitor.show(
        f"{before.count:,} items before, and {after.count:,} after: the squared differences of "
        f"their counts add up to {_interval([found.estimate, found.lower, found.upper])}"
    )
    for warning in found.warnings:
        monitor.show(f"  warning: {warning}")


def _lines(found: Changes, columns: Sequence[str]) -> Iterator[str]:
    counts = f"{found.count_before:,} points before, and {found.count_after:,} after"
    if found.status != "ok":
        yield f"{counts}: {found.status}"
        return
    yield counts if found.changes else f"{counts}: no change beyond chance"
    yield from (f"  warning: {warning}" for warning in found.warnings)
    for change in found.changes[:_MOST_SHOWN]:
        yield ""
        yield _summary(change)
        titles, points = ["center"], [change.center]
        if change.center_before is not None:
            titles, points = ["from", "to"], [change.center_before, change.center]
        titles += ["example"] * len(change.examples)
        table = printing.points("", np.vstack([*points, change.examples]), columns, names=titles)
        yield from (f"  {line}" for line in table)
        yield from (f"  {printing.example(row)}" for row in change.rows or ())
    if len(found.changes) > _MOST_SHOWN:
        yield f"\n--json gives all {len(found.changes):,} changes."


def _summary(change: Change) -> str:
    sizes = [_interval(np.round(size).tolist()) for size in (change.size_before, change.size_after)]
    by = "" if change.distance is None else f" by {_interval(change.distance)}"
    return f"{change.kind}{by}: {sizes[0]} points before, and {sizes[1]} after"


def _interval(values: Sequence[float | None]) -> str:
    estimate, lower, upper = map(printing.number, values)
    return estimate if lower == upper else f"{estimate} ({lower} to {upper})"
