"""The plan of a live job whose values may leave the bounds that its sketches began with.

A job that states no bounds has none. One that resumes with wider bounds keeps its totals. Either
way its sketches widen, and --bounds only says which rows are turned away.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.pipelines.planning import designs
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.plan import Branch, Plan, plan_stream
from pointsketch.pipelines.planning.saved import SavedSpecs, unused_epsilon
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Grid, InputError, KMeansSketch, Sketch, widening
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    can_widen,
    latitude_first,
    space_of,
    without_guide,
)
from pointsketch.transforms import QueryFn
from pointsketch.transforms.rows import Schema, times

_FIRST_STEPS = 2**18
"""With a resolution but no bounds, the innermost grid reaches so far from 0; with neither, to 1."""


def plan_live(job: Job, gridless: bool | None = None) -> Plan:
    """Settle a live job. Unless it is told, its flags decide whether k-means has no grid."""
    if gridless is None:
        gridless = not designs.keeps_its_grid(job, 0)
    if job.start_from:
        return _from_snapshots(job)
    is_free = not (job.bounds or job.like or job.guide) and job.metric == EUCLIDEAN
    if is_free and any(problem.on_grid for problem in job.problems):
        reach = _FIRST_STEPS * job.resolution if job.resolution else 1.0
        if widened := _widened(_planned_within(job, [(-reach, reach)], gridless)):
            return widened
    return plan_stream(job, gridless)


def with_coordinates(plan: Plan, coordinates: Sequence[str]) -> Plan:
    """The plan for a job whose columns have turned out to be arrays, with these elements."""
    if plan.schema.with_coordinates(coordinates).columns != plan.schema.columns:
        return plan
    return plan_live(plan.job.model_copy(update={"columns": tuple(coordinates)}))


def resumed(plan: Plan, specs: Sequence[Sketch[Any]]) -> Plan:
    """The plan that goes on from sketches of these specs, if they differ only in their bounds,
    in whether they have a grid, or in having the longitude first."""
    job, first = plan.job, _first_grid(specs)
    if _has_specs(plan, specs) or job.like or job.start_from:
        return plan
    gridless = any(isinstance(spec, KMeansSketch) for spec in specs)
    if gridless != plan.grows and _has_specs(plan := _replanned(plan, gridless), specs):
        return plan
    if gridless and len(specs) == len(plan.branches):
        branches = map(_with_stored_size, plan.branches, specs)
        if _has_specs(plan := replace(plan, branches=tuple(branches)), specs):
            return plan
    if first and _has_longitude_first(first, plan.schema.coordinates):
        names = (branch.name for branch in plan.branches)
        return plan_stream(job, gridless, SavedSpecs.having(dict(zip(names, specs, strict=False))))
    if first is None or len(first.lower) != len(plan.schema.coordinates) or not _covers(job, first):
        return plan
    original = _planned_within(job, [*zip(first.lower, first.upper, strict=True)], gridless)
    return _widened(original) or plan


def on_grids(plan: Plan) -> Plan:
    """The plan that earlier releases made of the job, whose state may be in a savepoint."""
    return _replanned(plan, gridless=False) if plan.grows else plan


class _LongitudeFirst(SavedSpecs):
    """No saved sketch, but the order that one would fix."""

    def fill_in(self, schema: Schema) -> Schema:
        return schema.with_coordinates(schema.coordinates[::-1])


def with_longitude_first(plan: Plan) -> Plan | None:
    """The plan that earlier releases made of a geo job that names its longitude first."""
    job = plan.job
    is_swapped = job.metric == "geo" and (job.columns or ())[::-1] == plan.schema.coordinates
    if not is_swapped or job.like or job.start_from:  # a saved sketch fixes the order
        return None
    try:
        return plan_stream(job, False, _LongitudeFirst())
    except InputError:  # the job could not run in that way, so no state is from that
        return None


def _replanned(plan: Plan, gridless: bool) -> Plan:
    try:
        return plan_live(plan.job, gridless)
    except InputError:  # the job could not run in that way, so no state is from that
        return plan


def _with_stored_size(branch: Branch, stored: Sketch[Any]) -> Branch:
    """A `KMeansSketch` answers for another k too, so it goes on with the size that it has."""
    if not (branch.grows and isinstance(stored, KMeansSketch)):
        return branch
    own, theirs = (sketch.describe()["spec"] for sketch in (branch.like, stored))
    if any(own[name] != theirs[name] for name in ("space", "kept", "seed")):
        return branch
    if any(problem.sizing.epsilon not in (None, theirs["epsilon"]) for problem in branch.problems):
        monitor.warn(unused_epsilon("the checkpoint"))
    return _with_like(branch, stored)


def _has_specs(plan: Plan, specs: Sequence[Sketch[Any]]) -> bool:
    return [*specs] == [without_guide(branch.like) for branch in plan.branches]


def _from_snapshots(job: Job) -> Plan:
    plan = _planned_within(job, None, gridless=False)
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


def _planned_within(job: Job, bounds: Sequence[tuple[float, float]] | None, gridless: bool) -> Plan:
    stated = {name: getattr(job, name) for name in job.model_fields_set - {"bounds"}}
    if bounds:
        stated["bounds"] = tuple(bounds)
    return replace(plan_stream(Job.model_construct(**stated), gridless), job=job)


def _widened(plan: Plan) -> Plan | None:
    """None if one of its sketches has a grid that cannot widen."""
    gridded = [branch for branch in plan.branches if branch.lead.on_grid and not branch.grows]
    if not all(can_widen(branch.like) for branch in gridded):
        return None
    branches = (_widened_branch(b, plan.job) if b in gridded else b for b in plan.branches)
    return replace(plan, branches=tuple(branches))


def _widened_branch(branch: Branch, job: Job) -> Branch:
    return _with_like(branch, widening(branch.like, memory=job.memory))


def _with_like(branch: Branch, like: Sketch[Any]) -> Branch:
    fns = tuple(QueryFn(like, problem.query, **problem.arguments) for problem in branch.problems)
    for fn in fns:
        fn.measures_spreads = False
    start = branch.start and replace(branch.start, like=like)
    return replace(branch, templates=(fns[0].template,), fns=fns, start=start)


def _first_grid(likes: Sequence[Sketch[Any]]) -> Grid | None:
    return next((grid for like in likes if isinstance(grid := space_of(like), Grid)), None)


def _has_longitude_first(grid: Grid, coordinates: tuple[str, ...]) -> bool:
    """By their names. Columns whose names do not tell were swapped on purpose, for another job."""
    stored = grid.columns or ()
    return grid.metric == "geo" and stored != latitude_first(stored) == coordinates


def _covers(job: Job, grid: Grid) -> bool:
    return not job.bounds or bool((_margins(job, grid) >= 0).all())


def _same(job: Job, grid: Grid) -> bool:
    return not _margins(job, grid).any()


def _margins(job: Job, grid: Grid) -> Any:
    """How far each stated bound lies outside the grid's."""
    lower, upper = np.resize(np.array(job.bounds), (len(grid.lower), 2)).T
    return np.concatenate([grid.lower - lower, upper - grid.upper])
