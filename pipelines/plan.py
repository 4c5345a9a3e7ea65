"""From a job to everything that the workers need: the schema, the windows and empty sketches."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.pipelines import files, monitor, probe, snapshots
from pointsketch.pipelines.config.job import Job
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.problems.base import Setup
from pointsketch.pipelines.problems.facility import Facility
from pointsketch.pipelines.rows.batch import Batch
from pointsketch.pipelines.rows.schema import Schema
from pointsketch.pipelines.sources.base import fold
from pointsketch.pipelines.survey import Survey
from pointsketch.pipelines.windows import Windowing
from pointsketch.sketches import Grid, InputError, Sketch
from pointsketch.sketches.facility.balls import NO_DELETES
from pointsketch.sketches.kcenter.sketch import MAX_GROUPS


@dataclass(frozen=True, eq=False)
class Branch:
    """One sketch for each key and window, and the problems that it answers."""

    name: str
    like: Sketch[Any]
    problems: tuple[Problem, ...]

    @property
    def two_parts(self) -> Facility | None:
        """The problem, if it reads the rows again with what this sketch found."""
        first = self.problems[0]
        return first if isinstance(first, Facility) and first.method != "one-pass" else None


@dataclass(frozen=True, eq=False)
class Plan:
    job: Job
    schema: Schema
    branches: tuple[Branch, ...]

    @property
    def windowing(self) -> Windowing:
        return Windowing.of(self.job)

    def screen(self, batch: Batch) -> Mapping[int, str]:
        """The rows that any of the sketches would refuse. They are kept out of all of them."""
        reasons: dict[int, str] = {}
        for branch in self.branches:
            reasons |= branch.like.screen(branch.problems[0].updates(batch))
            if branch.two_parts and branch.two_parts.method == "random-order":
                reasons |= dict.fromkeys(np.flatnonzero(batch.weights < 0).tolist(), NO_DELETES)
        return {
            row: f"{why}; widen --bounds" if "the bounds" in why else why
            for row, why in reasons.items()
        }


def make_plan(job: Job, paths: Iterable[str], survey: Callable[[Schema], Survey]) -> Plan:
    """Settle the job. `survey` reads all the input, and is called only if something is unknown."""
    schema, saved, points = probe.declared_schema(job), _saved_sketches(job), None
    if columns := next(filter(None, (_coordinates(sketch, schema) for sketch in saved)), None):
        stated = schema.with_coordinates(columns)
        if schema.columns and set(map(fold, schema.columns)) != set(map(fold, stated.columns)):
            raise InputError(
                f"the saved sketch has the columns {', '.join(stated.columns)}; drop --columns"
            )
        schema = stated
    if not job.streaming:
        schema, points = probe.probe(job, paths, schema)
    elif not schema.columns:
        raise InputError(
            "a stream needs --columns; `pointsketch init` writes a job from a sample file"
        )

    fitting = [next((s for s in saved if _serves(s, problem)), None) for problem in job.problems]
    fresh = [
        problem for problem, sketch in zip(job.problems, fitting, strict=True) if sketch is None
    ]
    grid = next((sketch.grid for sketch in saved if hasattr(sketch, "grid")), None)
    if fresh and saved and (job.start_from or (grid is None and len(fresh) == len(fitting))):
        raise InputError(f"a {saved[0].kind} sketch does not fit this {fresh[0].name} job")
    setup = _setup(job, schema, fresh, grid, survey)
    if points is not None and any(problem.on_grid for problem in job.problems):
        for warning in probe.grid_warnings(setup.grid, points):
            monitor.tell(f"warning: {warning}")

    branches: dict[Any, Branch] = {}
    for problem, sketch in zip(job.problems, fitting, strict=True):
        like = problem.sketch(setup) if sketch is None else sketch.empty()
        alone = Branch("", like, (problem,))
        if not alone.two_parts:
            problem.solve(like)  # which checks the problem's options against the sketch
        identity = like.to_bytes(), tuple(problem.own_labels), alone.two_parts
        if shared := branches.get(identity):
            branches[identity] = Branch(shared.name, like, (*shared.problems, problem))
        else:
            twins = sum(branch.problems[0].name == problem.name for branch in branches.values())
            branches[identity] = Branch(
                problem.name + f"-{twins + 1}" * bool(twins), like, (problem,)
            )
    return Plan(job, schema, tuple(branches.values()))


def _saved_sketches(job: Job) -> list[Sketch[Any]]:
    if job.like:
        return [files.load_sketch(job.like)]
    if not job.start_from:
        return []
    if clash := job.given("bounds", "resolution", "scale", "memory", "seed"):
        monitor.tell(f"--start-from fixes the sketch's spec, so {', '.join(clash)} do not apply")
    return snapshots.one_of_each(job.start_from, keyed=bool(job.key_column))


def _coordinates(sketch: Sketch[Any], schema: Schema) -> tuple[str, ...]:
    return tuple(name for name in sketch.columns or () if name not in schema.own_numbers)


def _serves(sketch: Sketch[Any], problem: Problem) -> bool:
    """Whether the job's rows can go into a sketch with this spec."""
    carried = ("groups",) * bool(problem.own_labels) + ("positions",) * problem.positioned
    first_part = Branch("", sketch, (problem,)).two_parts or sketch.kind == "facility-balls"
    return problem.accepts(sketch) and sketch.extras == carried and not first_part


def _setup(
    job: Job,
    schema: Schema,
    problems: list[Problem],
    grid: Grid | None,
    survey: Callable[[Schema], Survey],
) -> Setup:
    names, bounds = schema.coordinates, np.array(job.bounds or [(0.0, 1.0)])
    on_grid, sized = any(p.on_grid for p in problems), any(p.needs_magnitudes for p in problems)
    if (
        problems
        and not on_grid
        and (unused := job.given("resolution", "scale", *["bounds"] * (not sized)))
    ):
        raise InputError(f"{unused[0]} sets the grid, which {problems[0].name} does not use")
    width = len(names) + len(schema.own_numbers)
    for option, given, allowed in (
        ("--bounds", bounds, (len(names), width)),
        ("--scale", job.scale or [1], (len(names),)),
    ):
        if len(given) not in (1, *allowed):
            raise InputError(
                f"{option} needs one value for all columns, or {len(names)}: "
                f"{', '.join(names[:12])}"
            )
    labels = {name: known for problem in problems for name, known in problem.own_labels.items()}
    lacks_grid = on_grid and grid is None and not job.bounds
    lacks_sizes = sized and not (job.bounds and len(bounds) in (1, width))
    found = Survey([], {})
    if lacks_grid or lacks_sizes or None in labels.values():
        if job.streaming:
            lacking = "--bounds, or --like," if lacks_grid or lacks_sizes else "--groups"
            raise InputError(
                f"a stream needs {lacking} since it cannot be read twice; see `pointsketch init`"
            )
        found = survey(schema)
    witnesses, scale = np.array(found.witnesses or np.zeros((1, width))), job.scale or 1.0
    if lacks_grid:
        roomy = Grid.covering(witnesses[:, : len(names)], job.resolution, scale)
        grid = Grid(roomy.lower, roomy.upper, roomy.resolution, scale, names)
    elif grid is None:
        low, high = bounds[: len(names)].T
        grid = Grid(low, high, job.resolution, scale, names) if on_grid else Grid(0, 1)
    if grid.dimension != len(names) and on_grid:
        raise InputError(
            f"the saved sketch has {grid.dimension} columns, and the input {len(names)}"
        )
    groups = {name: known or found.labels.get(name) or [""] for name, known in labels.items()}
    for name, values in groups.items():
        if len(values) > MAX_GROUPS:
            raise InputError(f"column {name!r} has more than {MAX_GROUPS} groups")
    magnitudes = np.abs(witnesses if lacks_sizes else bounds.T).max(axis=0)
    magnitudes = np.broadcast_to(magnitudes, width) if sized else None
    return Setup(names, job.memory, job.seed or 0, grid, magnitudes, schema.own_numbers, groups)
