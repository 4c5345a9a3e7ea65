"""Which sketch a job's problems get, where the job leaves that to the command."""

from dataclasses import replace

import numpy as np

from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem, Setup
from pointsketch.sketches import Grid
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    Pilot,
    frame_resolves,
    pilot_size,
    share_beyond_frame,
    whole_rows,
)
from pointsketch.transforms.toolkit import Profile

_LEAST_ROWS, _ROWS_PER_CENTER = 2000, 8
"""With fewer live rows a guide would have under two anchors for each center."""

_LEAST_BYTES_PER_COLUMN = 16_000
"""A smaller --memory would leave an unsized guide room for under 500 anchors."""

_SURVEYED_COLUMNS = 32


def keeps_its_grid(job: Job, dimension: int) -> bool:
    """Whether k-means and its kin get a sketch on a grid, and not a `KMeansSketch`.

    They do if the sketch leaves the job, and earlier releases gave it a spec from these flags
    alone. Users add such a sketch to ones that they saved before.
    """
    if job.bounds or not job.save_sketch:
        return bool(job.bounds and (job.save_sketch or job.sketch_table))
    is_sized = any(problem.sizing.epsilon for problem in job.problems)
    if job.metric == EUCLIDEAN:
        return job.streaming and not (is_sized or job.guide)
    is_alone = not (job.key_column or job.windowed)
    had_a_first_pass = is_sized or (is_alone and dimension >= _SURVEYED_COLUMNS)
    return job.streaming or bool(job.guide) or not had_a_first_pass


def guide_rows(job: Job, problem: Problem, dimension: int) -> int:
    """The rows that a first pass should keep for a guide that is fixed; 0 if there will be none.

    Such a guide is large, and every key's and window's sketch would carry it.
    """
    sizing = problem.sizing
    if job.guide or job.streaming or job.key_column or job.windowed or sizing.epsilon:
        return 0
    return pilot_size(sizing.guided_centers or 1) if sizing.may_gain_from_guide(dimension) else 0


def designed(job: Job, problem: Problem, setup: Setup, profile: Profile) -> Setup:
    """The setup of a problem on a grid, whose sketch the job left to the first pass."""
    grid, pilot, sizing = setup.grid, profile.pilot, problem.sizing
    k, wanted = sizing.guided_centers or 1, guide_rows(job, problem, len(setup.columns))
    gains = wanted and sizing.gains_on(grid)
    if gains and pilot is not None and _has_enough(pilot, grid, k, job.memory):
        if not _has_many_scales(pilot, grid, k, sizing.most_strays):
            if (job.memory or np.inf) >= _LEAST_BYTES_PER_COLUMN * max(grid.dimension, 32):
                return replace(setup, guide=pilot.points)
        elif job.memory is None and (epsilon := sizing.many_scales_epsilon(grid)):
            return replace(setup, epsilon=epsilon)
    if job.memory is not None or sizing.epsilon is not None:
        return setup
    memory = sizing.memory_among_many if profile.has_many_keys else sizing.memory
    return replace(setup, memory=memory(grid))


def _has_enough(pilot: Pilot, grid: Grid, k: int, memory: int | None) -> bool:
    """Whether there are too many rows to keep whole, and enough to fit a guide to."""
    least = max(_LEAST_ROWS, _ROWS_PER_CENTER * k)
    return len(pilot.points) >= least and pilot.distinct > whole_rows(grid, memory)


def _has_many_scales(pilot: Pilot, grid: Grid, k: int, most_strays: int | None) -> bool:
    """Whether anchors of 16 bits would blur the clusters, or leave too many rows out of reach."""
    if not frame_resolves(grid, pilot.points, k):
        return True
    if most_strays is None:
        return False
    return share_beyond_frame(grid, pilot.points) * pilot.distinct > most_strays
