"""The plan of a live job whose values may leave the bounds that its sketches began with.

A job that states no bounds has none. One that resumes with wider bounds keeps its totals. Either
way its sketches widen, and --bounds only says which rows are turned away.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.plan import Branch, Plan, plan_stream
from pointsketch.pipelines.planning.saved import SavedSpecs
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Grid, Sketch, widening
from pointsketch.sketches.toolkit import EUCLIDEAN, Widening, can_widen
from pointsketch.transforms import QueryFn
from pointsketch.transforms.rows import geography, times

_FIRST_STEPS = 2**18
"""With a resolution but no bounds, the innermost grid reaches so far from 0; with neither, to 1."""


def plan_live(job: Job) -> Plan:
    """Settle a live job."""
    if job.start_from:
        return _from_snapshots(job)
    is_free = not (job.bounds or job.like or job.guide) and job.metric == EUCLIDEAN
    if is_free and any(problem.on_grid for problem in job.problems):
        reach = _FIRST_STEPS * job.resolution if job.resolution else 1.0
        if widened := _widened(_planned_within(job, [(-reach, reach)])):
            return widened
    return plan_stream(job)


def resumed(plan: Plan, specs: Sequence[Sketch[Any]]) -> Plan:
    """The plan that goes on from sketches of these specs, if they differ only in their bounds,
    or in having the longitude first."""
    job, first = plan.job, _first_grid(specs)
    if [*specs] == [branch.like for branch in plan.branches] or job.like or job.start_from:
        return plan
    if first and _has_longitude_first(first, plan.schema.coordinates):
        names = (branch.name for branch in plan.branches)
        return plan_stream(job, SavedSpecs(dict(zip(names, specs, strict=False))))
    if first is None or len(first.lower) != len(plan.schema.coordinates) or not _covers(job, first):
        return plan
    original = _planned_within(job, [*zip(first.lower, first.upper, strict=True)])
    return _widened(original) or plan


def limit_of(plan: Plan) -> Grid | None:
    """The stated bounds, if the sketches would take rows beyond them."""
    job, names = plan.job, plan.schema.coordinates
    if not job.bounds or not any(isinstance(branch.like, Widening) for branch in plan.branches):
        return None
    lower, upper = np.array(job.bounds)[: len(names)].T
    return Grid(lower, upper, columns=names)


def _from_snapshots(job: Job) -> Plan:
    plan = _planned_within(job, None)
    branches = (
        replace(branch, start=branch.start and branch.start.in_the_present(times.now()))
        for branch in plan.branches
    )
    plan = replace(plan, branches=tuple(branches))
    first = _first_grid([branch.like for branch in plan.branches])
    if not job.bounds or first is None or _same(job, first):
        return plan
    if _covers(job, first) and (widened := _widened(plan)):
        return widened
    monitor.tell("--start-from fixes the sketch's spec, so --bounds do not apply")
    return replace(plan, job=job.model_copy(update={"bounds": None}))


def _planned_within(job: Job, bounds: Sequence[tuple[float, float]] | None) -> Plan:
    stated = {name: getattr(job, name) for name in job.model_fields_set - {"bounds"}}
    if bounds:
        stated["bounds"] = tuple(bounds)
    return replace(plan_stream(Job.model_construct(**stated)), job=job)


def _widened(plan: Plan) -> Plan | None:
    """None if one of its sketches has a grid that cannot widen."""
    if not all(can_widen(branch.like) for branch in plan.branches if branch.lead.on_grid):
        return None
    branches = (_widened_branch(b, plan.job) if b.lead.on_grid else b for b in plan.branches)
    return replace(plan, branches=tuple(branches))


def _widened_branch(branch: Branch, job: Job) -> Branch:
    like = widening(branch.like, memory=job.memory)
    fns = tuple(QueryFn(like, problem.query, **problem.arguments) for problem in branch.problems)
    for fn in fns:
        fn.measures_spreads = False
    start = branch.start and replace(branch.start, like=like)
    return replace(branch, templates=(fns[0].template,), fns=fns, start=start)


def _first_grid(likes: Sequence[Sketch[Any]]) -> Grid | None:
    return next((like.grid for like in likes if hasattr(like, "grid")), None)


def _has_longitude_first(grid: Grid, coordinates: tuple[str, ...]) -> bool:
    """By their names. Columns whose names do not tell were swapped on purpose, for another job."""
    stored = grid.columns or ()
    return grid.metric == "geo" and stored != geography.in_order(stored) == coordinates


def _covers(job: Job, grid: Grid) -> bool:
    return not job.bounds or bool((_margins(job, grid) >= 0).all())


def _same(job: Job, grid: Grid) -> bool:
    return not _margins(job, grid).any()


def _margins(job: Job, grid: Grid) -> Any:
    """How far each stated bound lies outside the grid's."""
    lower, upper = np.resize(np.array(job.bounds), (len(grid.lower), 2)).T
    return np.concatenate([grid.lower - lower, upper - grid.upper])
