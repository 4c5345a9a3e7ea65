"""What the page's script is given of one result, or of one comparison from `diff --json`."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from pointsketch.pipelines.formats.writers import Record
from pointsketch.pipelines.problems import Problem, printing
from pointsketch.pipelines.results.answer import Answer, problem_of
from pointsketch.pipelines.results.reading import RecordedChange
from pointsketch.sketches import Change
from pointsketch.transforms.rows import numbered

_AS_RECORDED = (
    "key", "window_start", "window_end", "cumulative", "pane", "count", "estimate", "lower",
    "upper", "certain_upper", "exact", "status", "warnings", "advice", "sample_size", "sizes",
    "cluster_ids", "preview", "metric", "examples", "means", "mean_intervals", "categories",
)  # fmt: skip
_OF_A_CHANGE = "kind", "size_before", "size_after", "distance", "rows"
_MOST_COORDINATES = 8
"""With more, a center is shown only in the projection."""
_DECIMALS_OF_A_PLACE = 4
"""That is about ten metres."""


class RecordedDiff(BaseModel):
    """A line from `diff --json`. That of two F2 sketches has an estimate in place of changes."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    count_before: int
    count_after: int
    status: str
    warnings: list[str] = []
    columns: list[str] | None = None
    changes: list[RecordedChange] | None = None
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None


def of_diff(diff: RecordedDiff) -> Record:
    shown = diff.model_dump(exclude={"columns", "changes"})
    if diff.changes is not None:
        shown["changes"] = [_of_change(change.parsed(), diff.columns) for change in diff.changes]
    return shown


def of_answer(answer: Answer) -> Record:
    record = answer.as_dict()
    shown = {field: record.get(field) for field in _AS_RECORDED}
    shown["timezone"] = answer.roles.get("timezone")
    shown["details"] = _own_details(answer)
    categories = shown["categories"] or ()
    if centers := record["centers"]:
        shown["centers"] = _coordinates(centers, answer.columns, categories, answer.metric)
        if len(centers[0]) <= 2 and not record.get("rule"):
            shown["scale"] = answer.scale  # with which the page finds each point's center
    if (changes := answer.changes) is not None:
        shown["changes"] = [
            _of_change(change, answer.columns, categories, answer.metric) for change in changes
        ]
    return shown


def _own_details(answer: Answer) -> list[str]:
    """The terminal's lines, less those that any problem has, for which the page has a table."""
    problem, columns = problem_of(answer), answer.columns or ()
    if type(problem).details is Problem.details:
        return []
    common = set(Problem.details(problem, answer.result, columns))
    return [line for line in problem.details(answer.result, columns) if line not in common]


def _of_change(
    change: Change,
    columns: Sequence[str] | None,
    categories: Collection[str] = (),
    metric: str | None = None,
) -> Record:
    titles, points = ["center"], [change.center]
    if change.center_before is not None:
        titles, points = ["from", "to"], [change.center_before, change.center]
    if not change.rows:
        titles, points = titles + ["example"] * len(change.examples), [*points, *change.examples]
    shown = {field: getattr(change, field) for field in _OF_A_CHANGE}
    return shown | {"titles": titles, "points": _coordinates(points, columns, categories, metric)}


def _coordinates(
    points: Sequence[Any],
    columns: Sequence[str] | None,
    categories: Collection[str],
    metric: str | None,
) -> dict[str, Any] | None:
    """Their names and values as text, if they are few. A category's are left to its shares."""
    names = columns or numbered(len(points[0]))
    prefixes = tuple(f"{name}=" for name in categories)
    kept = [j for j, name in enumerate(names[: len(points[0])]) if not name.startswith(prefixes)]
    if not 0 < len(kept) <= _MOST_COORDINATES:
        return None
    least = _DECIMALS_OF_A_PLACE if metric == "geo" else 0
    rows = printing.coordinates(np.array(points)[:, kept], least)
    return {"names": [names[j] for j in kept], "rows": rows}
