"""From a job to everything that the workers need: the schema, the windows and the CombineFns."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.planning import (
    designs,
    guides,
    learning,
    outputs,
    preflight,
    table_settings,
)
from pointsketch.pipelines.planning.foresight import foreseen
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.learning import SurveyPass
from pointsketch.pipelines.planning.point_files import with_points
from pointsketch.pipelines.planning.saved import SavedSpecs
from pointsketch.pipelines.planning.setup import FirstPass, make_setups
from pointsketch.pipelines.planning.snapshots import Start
from pointsketch.pipelines.problems import Problem, Setup
from pointsketch.pipelines.problems.sizing import ClusteringSizing
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.writing import Writer
from pointsketch.sketches import Grid, InputError, KMeansSketch, Notice, Sketch, Updates
from pointsketch.sketches.toolkit import (
    Widening,
    fixed_part,
    rows_to_foresee,
    space_of,
)
from pointsketch.transforms import QueryFn, SketchFn
from pointsketch.transforms.rows import (
    POINTS,
    Batch,
    Schema,
    Slot,
    Windowing,
    about_rounding,
)
from pointsketch.transforms.steps import Template
from pointsketch.transforms.toolkit import WARM_QUERIES, ProfileRequest


@dataclass(frozen=True, eq=False)
class Branch:
    """One sketch for each key and window, and the problems that it answers, each by its CombineFn.

    `templates` hold the spec for each pass over the rows. `start` is where totals begin.
    Rows beyond the bounds of `trimmed_to` are known to cancel, and are moved inside to do so.
    """

    name: str
    templates: tuple[Template, ...]
    problems: tuple[Problem, ...]
    fns: tuple[SketchFn, ...]
    start: Start | None = None
    trimmed_to: Grid | None = None

    @property
    def likes(self) -> tuple[Sketch[Any], ...]:
        return tuple(template.like for template in self.templates)

    @property
    def like(self) -> Sketch[Any]:
        return self.templates[0].like

    @property
    def grows(self) -> bool:
        """Whether its sketch has a guide that grows, and no grid."""
        return isinstance(self.like, KMeansSketch)

    @property
    def lead(self) -> Problem:
        """Its problems all read the rows alike, so this one stands for them."""
        return self.problems[0]

    @property
    def reads_halves(self) -> bool:
        return bool(self.lead.passes and self.lead.passes.halves)

    @property
    def saves_first_pass(self) -> bool:
        return bool(self.lead.passes and self.lead.passes.keeps_first)

    def updates(self, batch: Batch) -> Updates:
        if grid := self.trimmed_to:
            inside = batch.arrays[POINTS].clip(np.array(grid.lower), np.array(grid.upper))
            batch = replace(batch, arrays={**batch.arrays, POINTS: inside})
        step = getattr(space_of(self.like), "weight_step", None)
        return self.lead.intake.updates(batch.in_weights(step), keeping="kept" in self.like.extras)


@dataclass(frozen=True, eq=False)
class Plan:
    job: Job
    schema: Schema
    branches: tuple[Branch, ...]
    notices: tuple[Notice, ...] = ()
    """What planning found, which every result is to carry."""

    @property
    def windowing(self) -> Windowing:
        return self.job.windowing

    @property
    def grows(self) -> bool:
        return any(branch.grows for branch in self.branches)

    @property
    def may_have_arrays(self) -> bool:
        """Whether only a stream's messages can tell if its columns are numbers or arrays."""
        is_stated = (
            self.schema.lengths or self.schema.categories or self.job.like or self.job.start_from
        )
        return not is_stated and self.job.metric != "geo"

    @cached_property
    def limit(self) -> Grid | None:
        """The stated bounds, if the sketches would take rows beyond them."""
        job, names = self.job, self.schema.coordinates
        if not job.bounds or not any(
            b.grows or isinstance(b.like, Widening) for b in self.branches
        ):
            return None
        lower, upper = np.array(job.bounds)[: len(names)].T
        return Grid(lower, upper, columns=names)

    def guide_of(self, branch: Branch, key: str | None) -> Sketch[Any]:
        """An empty sketch with the guide that the key's rows have gone by so far."""
        part = fixed_part(branch.like)
        if branch.grows and branch.start:
            part += branch.start.total(key).empty()
        if branch.grows and self.job.sketch_table:
            part += self._table_guides[branch.name].of(key)
        return part

    @cached_property
    def _table_guides(self) -> dict[str, Guides]:
        return {b.name: Guides(str(self.job.sketch_table), b.name, b.like) for b in self.branches}

    def tell_of_grids(self) -> None:
        """Say so if k-means keeps a sketch on a grid, although a better one needs none."""
        job = self.job
        asked = any(
            isinstance(p.sizing, ClusteringSizing)
            for b in self.branches
            if not b.grows
            for p in b.problems
        )
        if asked and not job.like:
            monitor.tell(
                "this job keeps a sketch on a grid, so that it adds to those that were stored "
                'before; see "Guides" in the reference for the smaller and more accurate one'
            )

    def screen(self, batch: Batch) -> Mapping[int, str]:
        """The rows that any of the sketches would refuse. They are kept out of all of them."""
        reasons: dict[int, str] = {}
        for branch in self.branches:
            updates = branch.updates(batch)
            if refused := branch.like.screen(updates):
                beyond = _beyond_bounds(branch.like, updates, self.job)
                advice = "; widen --bounds" + ", in a new table" * bool(self.job.sketch_table)
                reasons |= {row: why + advice * (row in beyond) for row, why in refused.items()}
            reasons |= branch.lead.intake.screen(batch)
        if self.limit:
            beyond_limit = self.limit.outside(batch.arrays[POINTS]).items()
            reasons |= {row: f"{why}; widen --bounds" for row, why in beyond_limit}
        return reasons

    def not_before_start(self, slot: Slot) -> Slot:
        """The slice that a slice's rows join.

        A snapshot holds all up to its window's end, so no total for an earlier window can be made
        from it. Older rows join that last window, whose snapshot then holds them too.
        """
        key, _, end = slot
        starts = [branch.start.of(key) for branch in self.branches if branch.start]
        ends = [snapshot.end for snapshot in starts if snapshot and snapshot.end is not None]
        if not ends or end >= max(ends):
            return slot
        return key, *self.windowing.slice_at(max(ends) - 1)

    def lacks_start(self, key: str | None) -> bool:
        """Whether the job starts from snapshots, and this key has none."""
        return any(branch.start and not branch.start.of(key) for branch in self.branches)

    def sketch_path(self, branch: Branch, slot: Slot) -> str | None:
        """Where a window's sketch is to be saved, if anywhere."""
        return outputs.sketch_path(self.job, branch.name, slot, len(self.branches))

    @cached_property
    def table_writers(self) -> dict[str, Writer]:
        """What makes each branch's rows for --sketch-table, by its name."""
        folder, settings = str(self.job.sketch_table), table_settings.of_job(self.job)
        return {b.name: Writer(folder, b.name, settings, b.like) for b in self.branches}

    def __getstate__(self) -> dict[str, Any]:
        """What it has cached holds specs, which may be too large for the graph."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def keep_specs_in(self, folder: str) -> None:
        """Keep large specs out of the graph, in a folder that the workers can reach."""
        held = (t for b in self.branches for t in (*b.templates, *(fn.template for fn in b.fns)))
        for number, template in enumerate(held):
            template.keep_at(files.join(folder, f"spec-{number}.sketch"))

    def with_starts_copied_to(self, folder: str) -> Self:
        copies = (
            replace(branch, start=branch.start.copied_to(folder)) if branch.start else branch
            for branch in self.branches
        )
        return replace(self, branches=tuple(copies))


def _beyond_bounds(like: Sketch[Any], updates: Updates, job: Job) -> Container[int]:
    """The rows that wider --bounds would admit. A metric's own bounds cannot be widened."""
    grid = None if isinstance(like, KMeansSketch) else getattr(like, "grid", None)
    if grid is None or job.metric == "geo" or (job.metric == "cosine" and not job.bounds):
        return ()
    outside: Container[int] = grid.outside(updates.points)
    return outside


def plan_files(job: Job, inputs: InputFiles, first_pass: FirstPass, survey: SurveyPass) -> Plan:
    """Settle a job over files. Each pass is made only if something is unknown."""
    saved = SavedSpecs.of(job)
    top = preflight.top_of(job, inputs, saved.fill_in(preflight.declared_schema(job)))
    job, schema = learning.completed(job, top.schema, saved, survey)
    gridless = not designs.keeps_its_grid(job, len(schema.coordinates))
    plan = _plan(job, schema, saved, first_pass, gridless)
    grids = [space for branch in plan.branches if (space := space_of(branch.like))]
    grids.sort(key=lambda space: not isinstance(space, Grid))  # which has the most to warn of
    rounding = [*about_rounding(grids[0], top.points)] if grids and top.points is not None else []
    for notice in rounding:
        monitor.warn_once(notice)
    plan = replace(plan, notices=(*top.notices, *rounding))
    plan.tell_of_grids()
    return _with_foresight(plan, saved, first_pass)


def plan_stream(job: Job, gridless: bool = True, saved: SavedSpecs | None = None) -> Plan:
    """Settle a live job, which must state all that a first pass would find, or have it `saved`."""
    saved = saved or SavedSpecs.of(job)
    schema = saved.fill_in(preflight.declared_schema(job))
    if not schema.columns:
        raise InputError(
            "a stream needs --columns; `pointsketch init` writes a job from a sample file"
        )
    job, schema = learning.completed(job, schema, saved, None)
    return _plan(job, schema, saved, None, gridless)


def _plan(
    job: Job, schema: Schema, saved: SavedSpecs, first_pass: FirstPass | None, gridless: bool
) -> Plan:
    problems = tuple(with_points(job, problem, schema.coordinates) for problem in job.problems)
    job = job.model_copy(update={"problems": problems})
    specs = saved.for_problems(job.problems)
    fresh = [problem for problem, spec in zip(job.problems, specs, strict=True) if spec is None]
    setups = iter(
        make_setups(job, schema, fresh, saved.grid, first_pass, gridless and not job.like)
    )
    branches = []
    for problem, spec in zip(job.problems, specs, strict=True):
        if spec is None:
            branches.append(_fresh_branch(problem, next(setups), schema))
        else:
            branches.append(_branch(problem, QueryFn(spec, problem.query, **problem.arguments)))
    named = _numbered(_shared(branches))
    return Plan(job, schema, tuple(replace(b, start=saved.start(b.name, b.like)) for b in named))


def _with_foresight(plan: Plan, saved: SavedSpecs, first_pass: FirstPass) -> Plan:
    """The plan in which the workers' guides have grown for a sample of the rows.

    Keys that have guides of their own already, in snapshots or a table, could not take those.
    """
    job = plan.job
    if not plan.grows or (job.key_column and saved.specs and not job.like):
        return plan
    likes: dict[Branch, Any] = {b: plan.guide_of(b, None) for b in plan.branches if b.grows}
    wanted = guides.pilot_rows(
        max(map(rows_to_foresee, likes.values())), len(plan.schema.coordinates)
    )
    pilot = first_pass(ProfileRequest(plan.schema, wanted, span=job.windowing.size)).pilot
    branches = (
        replace(b, templates=(Template(foreseen(job, likes[b], pilot)), *b.templates[1:]))
        if b.grows
        else b
        for b in plan.branches
    )
    return replace(plan, branches=tuple(branches))


def _fresh_branch(problem: Problem, setup: Setup, schema: Schema) -> Branch:
    fn = problem.combine_fn(setup)
    if (schema.shown or schema.measures) and problem.query in WARM_QUERIES:
        like: Any = fn.create_accumulator()
        fn = QueryFn(
            like.keeping(schema.shown, schema.measures), problem.query, **problem.arguments
        )
    branch = _branch(problem, fn)
    return replace(branch, trimmed_to=setup.grid) if setup.trimmed and problem.on_grid else branch


def _branch(problem: Problem, fn: Any) -> Branch:
    likes: tuple[Sketch[Any], ...] = (fn.create_accumulator(),)
    if passes := problem.passes:  # the answer comes from the last pass's sketch
        likes = passes.likes(likes[0])
        fn = QueryFn(likes[-1], passes.query)
    fn.measures_spreads = False  # an answer has its own, and only in windows
    templates = (*map(Template, likes[:-1]), fn.template)
    return Branch(problem.name, templates, (problem,), (fn,))


def _shared(branches: Sequence[Branch]) -> list[Branch]:
    """Join the branches that would hold the same sketches."""
    joined: dict[Any, Branch] = {}
    for branch in branches:
        specs = tuple(like.to_bytes() for like in branch.likes)
        own_passes = branch.lead if branch.lead.passes else None
        identity = specs, branch.lead.intake.group, own_passes
        if first := joined.get(identity):
            problems = first.problems + branch.problems
            joined[identity] = replace(first, problems=problems, fns=first.fns + branch.fns)
        else:
            joined[identity] = branch
    return list(joined.values())


def _numbered(branches: Sequence[Branch]) -> list[Branch]:
    """A second branch of one name is `name-2`, and so on."""
    seen = Counter[str]()
    named = []
    for branch in branches:
        seen[branch.name] += 1
        number = seen[branch.name]
        named.append(branch if number == 1 else replace(branch, name=f"{branch.name}-{number}"))
    return named
