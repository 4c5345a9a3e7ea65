"""The command that compares two saved sketches, or two ranges of a table of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.cli.saved import add_problem, total_in
from pointsketch.pipelines.config.model import flag
from pointsketch.pipelines.formats.writers import to_json
from pointsketch.pipelines.results.table import change_lines, interval
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import specs
from pointsketch.pipelines.storage.table.table import Rollup
from pointsketch.sketches import Change, Changes, F2Sketch, InputError
from pointsketch.sketches import diff as compare
from pointsketch.sketches.toolkit import voiced

_CHANGED = 3
"""The exit status for --fail-on. A crash gives 1, and bad input 2."""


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
    parser.add_argument(
        "--fail-on",
        metavar="KIND,...",
        help=f"exit with {_CHANGED} if there is such a change: any, {', '.join(Change.KINDS)}",
    )
    parser.add_json()


def diff(values: dict[str, Any]) -> int:
    """which clusters appeared, vanished, grew or moved between two sketches; or F2 of the change"""
    awaited = _kinds_in(values["fail_on"]) if "fail_on" in values else set()
    sides = _sides(values)
    before, after = (side.sketch for side in sides)
    doubts = [warning for side in sides for warning in side.warnings]
    if isinstance(before, F2Sketch):
        _diff_of_counts(before, after, doubts, values)
        return 0
    found = compare(before, after, values.get("k"))
    found = replace(found, warnings=[voiced(w, monitor.as_flag) for w in found.warnings + doubts])
    if "json" in values:
        monitor.show(to_json(found.as_dict() | {"columns": before.columns}))
    else:
        for line in _lines(found, before.columns or ()):
            monitor.show(line)
    if awaited and found.status != "ok":  # which must not pass for a quiet day
        raise InputError(f"the sketches could not be compared: {found.status}")
    return _CHANGED if any(change.kind in awaited for change in found.changes) else 0


def _kinds_in(text: str) -> set[str]:
    kinds = {word.strip() for word in text.split(",")}
    if unknown := kinds - {"any", *Change.KINDS}:
        raise InputError(
            f"--fail-on: {min(unknown)!r} is no kind of change; choose among any, "
            f"{', '.join(Change.KINDS)}"
        )
    return set(Change.KINDS) if "any" in kinds else kinds


def _sides(values: dict[str, Any]) -> list[Rollup]:
    """A table may stand on either side, or on both. Its whole rows show the smallest changes."""
    paths = values["first"], values.get("second") or values["first"]
    are_tables = list(map(specs.is_table, paths))
    if not values.get("second") and not (are_tables[0] and {"before", "after"} <= values.keys()):
        raise InputError("give two sketches, or a table of sketches with --before and --after")
    applies = dict(zip(("before", "after"), are_tables, strict=True))
    for name in "before", "after", "keys", "problem":
        if name in values and not applies.get(name, any(are_tables)):
            raise InputError(f"--{name} needs a table of sketches")
    return [
        total_in(path, values.get(side), values, grown=False)
        if is_table
        else Rollup(files.load_sketch(path))
        for path, (side, is_table) in zip(paths, applies.items(), strict=True)
    ]


def _diff_of_counts(
    before: F2Sketch, after: Any, doubts: list[str], values: dict[str, Any]
) -> None:
    for name in sorted({"k", "fail_on"} & values.keys()):
        raise InputError(f"sketches of F2 have no clusters; drop {flag(name)}")
    found = monitor.with_flags(before.squared_distance(after), doubts)
    if "json" in values:
        counts = {"count_before": before.count, "count_after": after.count}
        monitor.show(to_json(found.as_dict() | counts))
        return
    monitor.show(
        f"{before.count:,} items before, and {after.count:,} after: the squared differences of "
        f"their counts add up to {interval([found.estimate, found.lower, found.upper])}"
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
    yield from change_lines(found.changes, columns)
