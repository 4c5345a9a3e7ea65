"""From a window's sketch to its answers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results.answer import Answer, distances_of
from pointsketch.pipelines.results.preview import preview_of
from pointsketch.pipelines.results.tracking import AnswerTracker, label_of
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Result, Sketch
from pointsketch.sketches.toolkit import MORE_DELETES, space_of
from pointsketch.transforms.rows import Slot, times
from pointsketch.transforms.toolkit import WARM_QUERIES, spreads_of

if TYPE_CHECKING:  # a plan needs Beam, and a saved sketch is queried without it
    from pointsketch.pipelines.planning.plan import Branch, Plan

ROLES = (
    "op_column", "weight_column", "id_column", "key_column", "time_column", "time_format",
    "time_unit", "primary_key", "position_column", "timezone",
)  # fmt: skip
"""The settings that a result records, so that `assign` reads rows as its job did."""


def answers(
    plan: "Plan",
    branch: "Branch",
    slot: Slot,
    sketch: Sketch[Any],
    size: int,
    trackers: Mapping[str, AnswerTracker] | None = None,
) -> list[Answer]:
    """An answer for each of the branch's problems. `size` is the sketch's as saved.

    A warm start begins from what the key's `trackers` have seen.
    """
    found = []
    for problem, fn in zip(branch.problems, branch.fns, strict=True):
        if start := warm_start(plan.job, problem, trackers or {}, slot):
            result = getattr(sketch, problem.query)(**problem.arguments, **start)
        else:
            result = fn.extract_output(sketch)
        answer = answer_of(problem, result, sketch, size, plan.schema.coordinates)
        found.append(placed(answer, plan.job, slot, sketch))
    return found


def warm_start(
    job: Job, problem: Problem, trackers: Mapping[str, AnswerTracker], slot: Slot
) -> dict[str, Any]:
    """The query's argument that begins it from earlier centers, if it is to have one."""
    tracker = trackers.get(label_of(problem, job.problems))
    if not (job.warm_start and tracker and problem.query in WARM_QUERIES):
        return {}
    start = tracker.start_for(slot[2])
    return {} if start is None else {"start": start}


def answer_of(
    problem: Problem, result: Result, sketch: Any, size: int, columns: tuple[str, ...] | None
) -> Answer:
    preview = None
    if result.status == "ok":
        preview = preview_of(sketch, problem.marks(result), columns)
    centers, space = getattr(result, "centers", None), space_of(sketch)
    return Answer(
        problem=problem.name,
        result=monitor.with_flags(result),
        cluster_ids=None if centers is None else tuple(range(len(centers))),
        options=problem.options,
        columns=columns,
        scale=space.scale if space else None,
        missing=space.missing if space else None,
        weight_step=space.weight_step if space else None,
        metric=space.metric if space else None,
        sketch_bytes=size,
        preview=preview,
        coreset=problem.coreset_of(sketch),
    )


def placed(answer: Answer, job: Job, slot: Slot, sketch: Sketch[Any]) -> Answer:
    """With all that an answer has from its job, its key and its window."""
    key, start, end = slot
    answer = replace(answer, result=_with_advice(answer.result, job, sketch))
    if job.windowed:
        centers = getattr(answer.result, "centers", None)
        answer = replace(answer, spreads=spreads_of(centers, distances_of(answer), sketch))
    roles = job.model_dump(mode="json", include=set(ROLES), exclude_none=True)
    if not job.primary_key:  # otherwise a position says nothing about which rows are live
        roles.pop("position_column", None)
    answer = replace(answer, key=key, cumulative=job.cumulative, roles=roles)
    if start == end:
        return answer
    return replace(answer, window_start=times.to_datetime(start), window_end=times.to_datetime(end))


def _with_advice(result: Result, job: Job, sketch: Sketch[Any]) -> Result:
    if result.status != MORE_DELETES:
        return result
    parts = [MORE_DELETES]
    if job.windowed and not job.cumulative:
        parts.append("if a delete can fall in a later window than its insert, use --cumulative")
    if "kept" in sketch.extras and not job.primary_key:
        parts.append("a delete must repeat its insert's kept values, unless you give --primary-key")
    return replace(result, status="; ".join(parts))
