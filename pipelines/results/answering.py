"""From a window's sketch to its answers."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pointsketch.pipelines.planning import snapshots
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.outputs import has_one_sketch_file
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.results.preview import preview_of
from pointsketch.pipelines.results.tracking import spreads_of
from pointsketch.pipelines.storage import files
from pointsketch.sketches import Result, Sketch
from pointsketch.sketches.toolkit import MORE_DELETES
from pointsketch.transforms.rows import times
from pointsketch.transforms.rows.windows import Slot

if TYPE_CHECKING:  # a plan needs Beam, and a saved sketch is queried without it
    from pointsketch.pipelines.planning.plan import Branch, Plan

ROLES = (
    "op_column", "weight_column", "id_column", "key_column", "time_column", "time_format",
    "time_unit", "primary_key", "position_column", "timezone",
)  # fmt: skip
"""The settings that a result records, so that `assign` reads rows as its job did."""


def sketch_path(plan: "Plan", branch: "Branch", slot: Slot) -> str | None:
    """Where a window's sketch is to be saved, if the job asks for that."""
    path = plan.job.save_sketch
    if path and (len(plan.branches) > 1 or not has_one_sketch_file(plan.job)):
        return files.join(path, snapshots.name_of(branch.name, slot))
    return path


def answers(
    plan: "Plan", branch: "Branch", slot: Slot, sketch: Sketch[Any], size: int
) -> list[Answer]:
    """An answer for each of the branch's problems. `size` is the sketch's as saved."""
    found = []
    for problem, fn in zip(branch.problems, branch.fns, strict=True):
        result = _with_advice(fn.extract_output(sketch), plan.job)
        answer = answer_of(problem, result, sketch, size, plan.schema.coordinates)
        if plan.job.windowed:
            answer = replace(answer, spreads=spreads_of(answer, sketch))
        found.append(_placed(answer, plan.job, slot))
    return found


def answer_of(
    problem: Problem, result: Result, sketch: Any, size: int, columns: tuple[str, ...] | None
) -> Answer:
    preview = None
    if result.status == "ok":
        preview = preview_of(sketch, problem.marks(result), columns)
    centers = getattr(result, "centers", None)
    return Answer(
        problem=problem.name,
        result=result,
        cluster_ids=None if centers is None else tuple(range(len(centers))),
        options=problem.options,
        columns=columns,
        scale=sketch.grid.scale if hasattr(sketch, "grid") else None,
        metric=sketch.grid.metric if hasattr(sketch, "grid") else None,
        sketch_bytes=size,
        preview=preview,
        coreset=problem.coreset_of(sketch),
    )


def _placed(answer: Answer, job: Job, slot: Slot) -> Answer:
    key, start, end = slot
    roles = job.model_dump(mode="json", include=set(ROLES), exclude_none=True)
    if not job.primary_key:  # otherwise a position says nothing about which rows are live
        roles.pop("position_column", None)
    answer = replace(answer, key=key, cumulative=job.cumulative, roles=roles)
    if start == end:
        return answer
    return replace(answer, window_start=times.to_datetime(start), window_end=times.to_datetime(end))


def _with_advice(result: Result, job: Job) -> Result:
    if result.status != MORE_DELETES or not job.windowed or job.cumulative:
        return result
    advice = "if a delete can fall in a later window than its insert, use --cumulative"
    return replace(result, status=f"{MORE_DELETES}; {advice}")
