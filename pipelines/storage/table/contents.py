"""What a table holds, without reading its sketches."""

from collections.abc import Iterator
from typing import Any

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import commits, ranges, specs, state
from pointsketch.pipelines.storage.table.commits import Commit
from pointsketch.pipelines.storage.table.ranges import ALL_TIME


def described(folder: str) -> Iterator[dict[str, Any]]:
    """A summary for each problem that has rows there."""
    stored = [row for row, _ in state.live_rows(Commit.all_in(folder), ALL_TIME)]
    for problem, like in specs.by_problem(folder).items():
        if not (rows := [row for row in stored if row.problem == problem]):
            continue
        yield {
            "path": folder,
            "format_version": commits.VERSION,
            "table_bytes": sum(files.below(folder).values()),
            "problem": problem,
            "during": state.spelt((min(row.start for row in rows), max(row.end for row in rows))),
            "windows": len({row.start for row in rows}),
            "keys": sorted({row.key for row in rows if row.key is not None}),
            "warnings": list(ranges.doubts(rows, ALL_TIME)),
            **like.describe(),
            "count": sum(row.count for row in rows),
            "columns": like.columns and list(like.columns),
        }
