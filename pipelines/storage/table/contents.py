"""What a table holds, without reading its sketches."""

from collections.abc import Iterator
from typing import Any

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import commits, index, reading, specs
from pointsketch.pipelines.storage.table.commits import Scope
from pointsketch.pipelines.storage.table.ranges import ALL_TIME, spelt
from pointsketch.pipelines.storage.table.state import View


def described(folder: str) -> Iterator[dict[str, Any]]:
    """A summary for each problem that has rows there."""
    stored = View.of(folder, Scope()).rows
    for problem, like in specs.by_problem(folder).items():
        if not (rows := [row for row in stored if row.problem == problem]):
            continue
        settings = specs.settings_of(folder, problem)
        yield {
            "path": folder,
            "format_version": commits.VERSION if index.is_whole(folder) else 1,
            "table_bytes": sum(files.below(folder).values()),
            "problem": problem,
            "settings": {
                name: value for name, value in settings.items() if value and name != specs.HISTORY
            },
            "during": spelt(Scope.around(rows).span),
            "windows": len({row.start for row in rows}),
            "keys": sorted({row.key for row in rows if row.key is not None}),
            "inputs": sorted({part.input for row in rows for part in row.contributions}),
            "warnings": list(reading.doubts_of(rows, rows, settings).about(ALL_TIME)),
            **like.describe(),
            "count": sum(row.count for row in rows),
            "columns": like.columns and list(like.columns),
        }
