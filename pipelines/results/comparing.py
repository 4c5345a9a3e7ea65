"""Giving answers their `changes`, for --compare."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.results.answer import Answer, problem_of, with_notices
from pointsketch.pipelines.storage.table import reading
from pointsketch.sketches import Notice, Sketch
from pointsketch.sketches.toolkit import Setting
from pointsketch.transforms.rows import Interval
from pointsketch.transforms.toolkit import WARM_QUERIES, changes_since, is_within, windows_before


def compared(
    answers: Sequence[Answer], sketch: Sketch[Any], earlier: Iterable[Sketch[Any]]
) -> list[Answer]:
    """The answers of one sketch, with its changes since the `earlier` ones."""
    wanted = [problem_of(a).query in WARM_QUERIES and a.result.status == "ok" for a in answers]
    if not any(wanted):
        return list(answers)
    found = changes_since(earlier, sketch)
    fields: dict[str, Any] = {"changes": tuple(found.changes), "count_before": found.count_before}
    notices = found.warnings
    if found.status != "ok":
        text = f"this window was not compared, since the time before it has {found.status}"
        remedy = "take in the deleted rows' inserts with a longer ", Setting("compare")
        fields, notices = {}, [Notice("not-compared", text, *remedy)]
    return [
        with_notices(replace(answer, **fields), notices) if is_wanted else answer
        for answer, is_wanted in zip(answers, wanted, strict=True)
    ]


class RecentWindows:
    """One key's sketches in memory, for a job that takes its windows in order."""

    def __init__(self, job: Job) -> None:
        self._span = job.compared_span
        self._held: dict[Interval, Sketch[Any]] = {}

    def recall(self, question: reading.Question, moment: int) -> None:
        """Begin with what a table has from before that moment."""
        if self._span:
            self._held = reading.sums_before(question, moment, self._span)

    def compared(
        self, answers: Sequence[Answer], window: Interval, sketch: Sketch[Any]
    ) -> list[Answer]:
        if not self._span:
            return list(answers)
        held = {w: each for w, each in self._held.items() if is_within(w, self._span, window[0])}
        self._held = held | {window: sketch}
        earlier = (held[each] for each in windows_before(window[0], self._span, held))
        return compared(answers, sketch, earlier)
