"""A result with all that says where it came from, and the record that output formats carry."""

import html
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from pointsketch.pipelines.formats.writers import Record
from pointsketch.pipelines.problems import PROBLEMS, Problem
from pointsketch.pipelines.results.preview import Preview
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Change, Coreset, Result
from pointsketch.sketches.toolkit import Origin
from pointsketch.transforms.rows import Slot, Tally, times
from pointsketch.transforms.toolkit import Distances

_SHARED_FIELDS = (
    "count", "estimate", "lower", "upper", "exact", "centers", "sizes", "coefficients",
)  # fmt: skip
"""These come first in every record, and are null where they do not apply."""


@dataclass(frozen=True)
class RowCounts:
    """A whole job's rows."""

    read: int = 0
    deleted: int = 0
    rejected: int = 0

    @classmethod
    def of(cls, tally: Tally) -> "RowCounts":
        return cls(tally["read"], tally["deleted"], tally["rejected"])


@dataclass(frozen=True, kw_only=True)
class Answer:
    """One problem's result for one key and window. docs/reference.md describes each field.

    Attributes:
        problem: The problem's name.
        result: The `Clustering`, `Covering` or other `Result`, as the library gives it.
        options: The problem's options that were given.
        key: The value of the key column, if the job has one.
        window_start: In UTC; None if the job has no windows.
        window_end: Likewise.
        cumulative: Whether it covers all that is live at the window's end. None if not recorded.
        roles: The settings that say what a row means, such as `op_column`, for `assign`.
        assigned: Whether `assign` found its figures from all the rows.
        columns: The coordinates' names.
        scale: The coordinates' scales.
        missing: What a blank takes in each coordinate, if blanks are taken.
        weight_step: The step to which weights are rounded, if they need not be whole.
        metric: "euclidean", "cosine" or "geo", if the problem measures distances.
        cluster_ids: For each center, a number that stays with its cluster from window to window.
        spreads: In windows: each cluster's standard deviation along its longest axis.
        changes: With `compare`: each `Change` since the time before the window.
        count_before: With `compare`: the number of points in that time. If it is 0, there was
            nothing to compare with.
        sketch_bytes: The size of the sketch as saved.
        preview: Some weighted points and the centers in two dimensions, for the report.
        rows: The job's rows `read`, `deleted` and `rejected`.
        pane: On a stream: "early", "on_time", "late" or "closing".
        pane_index: On a stream: how many results this window had before.
        final: On a stream: whether this is the window's last result.
        coreset: The weighted points, if the job asked for a coreset. It is not in `as_dict`.

    Example:
        >>> Answer(problem="f2", result=Result(count=3, estimate=5.0)).as_dict()["estimate"]
        5.0
    """

    problem: str
    result: Result
    options: Mapping[str, Any] = field(default_factory=dict)
    key: str | None = None
    window_start: datetime | None = None
    window_end: datetime | None = None
    cumulative: bool | None = None
    roles: Mapping[str, Any] = field(default_factory=dict)
    assigned: bool = False
    columns: tuple[str, ...] | None = None
    scale: tuple[float, ...] | None = None
    missing: tuple[float, ...] | None = None
    weight_step: float | None = None
    metric: str | None = None
    cluster_ids: tuple[int, ...] | None = None
    spreads: tuple[float, ...] | None = None
    changes: tuple[Change, ...] | None = None
    count_before: int | None = None
    sketch_bytes: int | None = None
    preview: Preview | None = None
    rows: RowCounts | None = None
    pane: str | None = None
    pane_index: int | None = None
    final: bool | None = None
    coreset: Coreset | None = None

    def __post_init__(self) -> None:
        """A result that was read from a file learns here how to read points."""
        origin = Origin(self.columns, self.scale, self.metric, self.missing, self.weight_step)
        vars(self)["result"] = replace(self.result, cluster_ids=self.cluster_ids, _origin=origin)

    def __repr__(self) -> str:
        place = "".join(f"{name}={value!r}, " for name, value in place_of(self).items())
        return f"Answer(problem={self.problem!r}, {place}result={self.result!r})"

    def _repr_html_(self) -> str:
        title = " ".join([self.problem, *place_of(self).values()])
        return f"<p><b>{html.escape(title)}</b></p>{self.result._repr_html_()}"

    def as_dict(self) -> Record:
        """The record that `--json` prints: these fields and the result's, as plain values.

        Returns:
            A dict by field name.

        Example:
            >>> Answer(problem="f2", result=Result(count=3)).as_dict()["count"]
            3
        """
        record: Record = {
            "problem": self.problem,
            "key": self.key,
            "window_start": _iso(self.window_start),
            "window_end": _iso(self.window_end),
            **dict.fromkeys(_SHARED_FIELDS),
            "sketch_bytes": self.sketch_bytes,
            **self.result.as_dict(),
            "cluster_ids": _listed(self.cluster_ids),
            "spreads": _listed(self.spreads),
            "columns": _listed(self.columns),
            "scale": _listed(self.scale),
            "metric": self.metric,
            "options": dict(self.options),
            "cumulative": self.cumulative,
            "roles": dict(self.roles),
            "preview": None if self.preview is None else self.preview.model_dump(mode="json"),
            "rows": None if self.rows is None else asdict(self.rows),
        }
        if self.missing or self.weight_step:
            record |= {"missing": _listed(self.missing), "weight_step": self.weight_step}
        if self.changes is not None:
            record["changes"] = [change.as_dict() for change in self.changes]
            record["count_before"] = self.count_before
        if self.assigned:
            record["assigned"] = True
        if self.pane:
            record |= {"pane": self.pane, "pane_index": self.pane_index, "final": self.final}
        return record


def with_notices(answer: Answer, notices: Iterable[str]) -> Answer:
    return replace(answer, result=monitor.with_flags(answer.result, notices))


def distances_of(answer: Answer) -> Distances:
    return Distances(
        np.array(answer.scale or 1.0), answer.metric or "euclidean", answer.weight_step
    )


def problem_of(answer: Answer) -> Problem:
    return PROBLEMS[answer.problem].model_validate(answer.options)


def meaning_of(answer: Answer) -> str:
    """What the answer's `estimate` is."""
    problem = problem_of(answer)
    return problem.exact_meaning if answer.assigned else problem.meaning


def slot_of(answer: Answer) -> Slot:
    if answer.window_start is None or answer.window_end is None:
        return answer.key, 0, 0
    start, end = map(times.from_datetime, (answer.window_start, answer.window_end))
    return answer.key, start, end


def place_of(answer: Answer) -> Record:
    """The key and the window, as far as they apply, as fields of a row."""
    window = {"window_start": _iso(answer.window_start), "window_end": _iso(answer.window_end)}
    return {name: value for name, value in {"key": answer.key, **window}.items() if value}


def _listed(values: tuple[Any, ...] | None) -> list[Any] | None:
    return None if values is None else list(values)


def _iso(moment: datetime | None) -> str | None:
    return None if moment is None else times.iso(times.from_datetime(moment))
