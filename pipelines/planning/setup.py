"""The grid, magnitudes and labels of a job's sketches: as stated, or else from a first pass."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pointsketch.pipelines.planning import designs, guides
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem, Setup
from pointsketch.pipelines.problems.sizing import ClusteringSizing
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Grid, InputError, KMeansSketch
from pointsketch.sketches.toolkit import EUCLIDEAN, MAX_GROUPS, Design
from pointsketch.transforms.rows import Schema, listing
from pointsketch.transforms.toolkit import (
    Bulk,
    Profile,
    ProfileRequest,
    fitted_grid,
    live_witnesses,
)

FirstPass = Callable[[ProfileRequest], Profile]

_ROOM = 7
"""A new table's bounds lie so many spans of its first rows beyond them, at 4 bits a column."""

_NO_GRID = Grid(0, 1)
"""Stands in where no problem uses a grid."""


def make_setups(
    job: Job,
    schema: Schema,
    problems: Sequence[Problem],
    saved_grid: Grid | None,
    first_pass: FirstPass | None,
    gridless: bool,
) -> list[Setup]:
    """What each of `problems` needs to make its sketch. A stream has no `first_pass`.

    If the job is `gridless`, k-means and its kin get a `KMeansSketch`. With groups they always do.
    """
    _check_lengths(job, schema)
    sums = [problem for problem in problems if isinstance(problem.sizing, ClusteringSizing)]
    free = [problem for problem in sums if gridless or problem.intake.group]
    # Exact steps are taken on a grid, whatever sketch their centers come from.
    others = [problem for problem in problems if problem not in free or problem.passes]
    if others and not any(problem.on_grid for problem in problems):
        _refuse_grid_settings(job, others[0], _need_magnitudes(others))
    guided = [problem for problem in problems if problem.sizing.guided_centers] if job.guide else []
    sample = guides.read_sample(job, schema, guided) if guided else None
    labels = {name: known for p in problems for name, known in p.intake.own_labels.items()}
    shared, profile = _shared_setup(_Needs(job, schema, others, labels, saved_grid), first_pass)

    def setup_of(problem: Problem) -> Setup:
        if problem in free:
            return replace(shared, like=_gridless_sketch(job, problem, shared, sample))
        if problem in guided:
            return replace(shared, guide=sample)
        return designs.designed(job, problem, shared, profile) if shared.surveyed else shared

    return list(map(setup_of, problems))


def _gridless_sketch(job: Job, problem: Problem, shared: Setup, sample: Any) -> KMeansSketch:
    sizing, group = problem.sizing, problem.intake.group
    design = Design(sizing.guided_centers or 1, sizing.epsilon, job.memory, shared.seed, sample)
    design = replace(design, groups=shared.labels[group] if group else None)
    bounds = shared.grid if problem.passes else None
    return design.without_grid(
        job.metric,
        shared.columns,
        job.scale or 1.0,
        job.resolution,
        bounds,
        job.missing,
        job.weight_step,
    )


def _need_magnitudes(problems: Sequence[Problem]) -> bool:
    return any(problem.intake.needs_magnitudes for problem in problems)


@dataclass(frozen=True)
class _Needs:
    """What some problems need, and which of that the job leaves to a first pass."""

    job: Job
    schema: Schema
    problems: Sequence[Problem]
    labels: Mapping[str, Sequence[str] | None]
    saved_grid: Grid | None

    @property
    def on_grid(self) -> bool:
        return any(problem.on_grid for problem in self.problems)

    @property
    def is_unstated(self) -> bool:
        """Whether they need a grid, and neither the job nor a saved sketch gives its bounds."""
        return self.on_grid and self.saved_grid is None and not self.job.bounds

    @property
    def lacks_bounds(self) -> bool:
        """The other metrics have bounds of their own."""
        return self.is_unstated and self.job.metric == EUCLIDEAN

    @property
    def numbers(self) -> tuple[str, ...]:
        return *self.schema.coordinates, *self.schema.own_numbers

    @property
    def lacks_magnitudes(self) -> bool:
        is_stated = len(self.job.bounds or ()) in (1, len(self.numbers))
        return _need_magnitudes(self.problems) and not is_stated

    @property
    def pilot_rows(self) -> int:
        dimension = len(self.schema.coordinates)
        wanted = max((designs.guide_rows(self.job, p, dimension) for p in self.problems), default=0)
        return guides.pilot_rows(wanted, dimension) if self.is_unstated and wanted else 0


def _shared_setup(needs: _Needs, first_pass: FirstPass | None) -> tuple[Setup, Profile]:
    """What all the problems have in common, and what a first pass found."""
    job, profile = needs.job, _surveyed(needs, first_pass)
    grid, trimmed = _NO_GRID, False
    if needs.lacks_bounds:
        assert first_pass is not None
        grid, trimmed = _chosen_grid(job, needs.schema, profile, first_pass)
    elif needs.on_grid:
        grid = _stated_grid(job, needs.schema.coordinates, needs.saved_grid)
    shared = Setup(
        columns=needs.schema.coordinates,
        memory=job.memory,
        seed=job.seed or 0,
        grid=replace(grid, missing=job.missing, weight_step=job.weight_step)
        if needs.on_grid
        else grid,
        magnitudes=_magnitudes(needs, profile),
        labels=_labels(needs.labels, profile),
        surveyed=needs.is_unstated and first_pass is not None,
        trimmed=trimmed,
    )
    return shared, profile


def _surveyed(needs: _Needs, first_pass: FirstPass | None) -> Profile:
    """What a first pass finds, if one is needed."""
    request = ProfileRequest(needs.schema, needs.pilot_rows, span=needs.job.windowing.size)
    profile = Profile([], {})
    if needs.lacks_bounds or needs.lacks_magnitudes or needs.pilot_rows:
        profile = _profile(first_pass, request, "--bounds, or --like,")
    elif None in needs.labels.values():
        profile = _profile(first_pass, request, "--groups")
    return _with_room(profile) if needs.job.sketch_table and profile.witnesses else profile


def _magnitudes(needs: _Needs, profile: Profile) -> dict[str, float]:
    if not _need_magnitudes(needs.problems):
        return {}
    count = len(needs.numbers)
    if needs.lacks_magnitudes:
        extremes = np.array(profile.witnesses or np.zeros((1, count)))
    else:
        extremes = np.array(needs.job.bounds).T
    largest = np.broadcast_to(np.abs(extremes).max(axis=0), count)
    return dict(zip(needs.numbers, largest.tolist(), strict=True))


def _refuse_grid_settings(job: Job, problem: Problem, uses_bounds: bool) -> None:
    unused = job.given("resolution", "scale", "metric", "missing", "weight_step")
    if not uses_bounds:
        unused += job.given("bounds")
    if unused:
        raise InputError(f"{unused[0]} sets the grid, which {problem.name} does not use")


def _check_lengths(job: Job, schema: Schema) -> None:
    names = schema.coordinates
    advice = f"needs one value for all columns, or {len(names)}: {listing(names, 12)}"
    if job.bounds and len(job.bounds) not in (1, len(names), len(names) + len(schema.own_numbers)):
        raise InputError(f"--bounds {advice}")
    if job.scale and len(job.scale) not in (1, len(names)):
        raise InputError(f"--scale {advice}")


def _profile(first_pass: FirstPass | None, request: ProfileRequest, lacking: str) -> Profile:
    if first_pass is None:
        raise InputError(
            f"a stream needs {lacking} since it cannot be read twice; see `pointsketch init`"
        )
    return first_pass(request)


def _with_room(profile: Profile) -> Profile:
    """A table's spec is for the rows of later jobs too, which will reach further than these."""
    lower, upper = np.min(profile.witnesses, axis=0), np.max(profile.witnesses, axis=0)
    spans = upper - lower
    room = _ROOM * np.where(spans > 0, spans, max(np.ceil(spans.max()), 1))
    further = [(lower - room).tolist(), (upper + room).tolist()]
    return replace(profile, witnesses=profile.witnesses + further)


def _stated_grid(job: Job, names: tuple[str, ...], saved: Grid | None) -> Grid:
    if saved is not None:
        if len(saved.lower) != len(names):
            raise InputError(
                f"the saved sketch has {len(saved.lower)} columns, and the input {len(names)}"
            )
        return saved
    if not job.bounds:
        return (
            Grid.geo(names, job.resolution)
            if job.metric == "geo"
            else Grid.cosine(names, job.resolution)
        )
    lower, upper = np.array(job.bounds)[: len(names)].T
    return Grid(lower, upper, job.resolution, job.scale or 1.0, names, job.metric)


def _chosen_grid(
    job: Job, schema: Schema, profile: Profile, first_pass: FirstPass
) -> tuple[Grid, bool]:
    """A grid for the surveyed rows, and whether its bounds leave out some that are deleted."""
    names, scale = schema.coordinates, job.scale or 1.0
    profile, live = replace(profile, witnesses=profile.witnesses or [[0.0] * len(names)]), None
    covering = Grid.covering(np.array(profile.witnesses)[:, : len(names)], job.resolution, scale)
    bulk = None if profile.pilot is None else Bulk.of(profile.pilot, scale)
    if bulk and bulk.is_dwarfed_by(covering) and profile.has_deletes and _deletes_cancel(job):
        live = live_witnesses(first_pass(ProfileRequest(schema, bulk=bulk)).shells)
    if live is not None:
        profile = replace(profile, witnesses=live.tolist())
    grid, advice = fitted_grid(profile, names, job.resolution, scale)
    if advice:
        monitor.warn(advice)
    return grid, live is not None


def _deletes_cancel(job: Job) -> bool:
    """Whether a row that the first pass sees inserted and deleted is part of no answer.

    It is live for a while if there are windows, and one of the two may yet be dropped as a repeat
    or refused by a sketch that takes inserts only.
    """
    inserts_only = any(
        problem.positioned or problem.intake.refusal_of_deletes for problem in job.problems
    )
    has_repeats = job.id_column or job.envelopes
    return not (job.windowed or has_repeats or inserts_only)


def _labels(
    stated: Mapping[str, Sequence[str] | None], profile: Profile
) -> dict[str, Sequence[str]]:
    labels = {name: known or profile.labels.get(name) or [""] for name, known in stated.items()}
    for name, values in labels.items():
        if len(values) > MAX_GROUPS:
            raise InputError(f"column {name!r} has more than {MAX_GROUPS} groups")
    return labels
