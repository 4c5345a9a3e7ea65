"""Whether a job's first pass should give a problem a guide, and which sketch to build on it.

A guided sketch that is sized from ε is the smallest and the fastest, and as accurate as any, as
long as its cells fit the rows of every key and window. The pilot shows whether they will. Where
there is doubt the job keeps a sampler, which suits any data.
"""

from dataclasses import replace

import numpy as np

from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem, Setup
from pointsketch.sketches import Grid
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    Pilot,
    epsilon_within,
    frame_resolves,
    memory_for,
    nearest,
    pilot_size,
    share_beyond_frame,
    sized_pilot_size,
    whole_rows,
)
from pointsketch.transforms.profiling.profile import Profile

_LEAST_ROWS, _ROWS_PER_CENTER = 2000, 8
"""With fewer live rows a guide would have under two anchors for each center."""

_LEAST_BYTES_PER_COLUMN = 16_000
"""A smaller --memory would leave an unsized guide room for under 500 anchors."""

_MOST_UNEXPLAINED, _LEAST_EFFECTIVE = 1.25, 0.1
"""A guide follows the distinct rows, so it misjudges data in which a few carry much of the weight.
Either the pilot lacks those, and its estimate of the count falls short by the first factor, or it
has them, and its weights are worth less than this share of as many equal ones."""

_PROBES, _NEIGHBOURS, _MOST_CLANNISH = 1000, 8000, 3
"""Keys and windows are alike if a row's nearest neighbour is in its own at most this many times as
often as by chance. Each then reaches about a third of the guide's cells, or more."""

_LUCK = 4
"""So few rows of a pilot prove nothing."""


def guide_rows(job: Job, problem: Problem, dimension: int) -> int:
    """The rows that a first pass should keep for this problem's guide; 0 if it will have none."""
    if job.guide or job.streaming or not (k := problem.sizing.guided_centers):
        return 0
    epsilon = _sized_epsilon(job, problem, dimension)
    sized = 0 if epsilon is None else sized_pilot_size(dimension, k, epsilon)
    return sized or (pilot_size(k) if _may_take_unsized(job, problem, dimension) else 0)


def designed(job: Job, problem: Problem, setup: Setup, profile: Profile) -> Setup:
    """The setup of a problem whose sketch the job left to the first pass."""
    grid, pilot, sizing = setup.grid, profile.pilot, problem.sizing
    k, wanted = sizing.guided_centers or 1, guide_rows(job, problem, len(setup.columns))
    if wanted and pilot is not None and _has_enough(pilot, grid, k, job.memory):
        if not _has_many_scales(pilot, grid, k, sizing.most_strays):
            if guided := _guided(job, problem, setup, profile):
                return guided
        elif job.memory is None and (epsilon := sizing.many_scales_epsilon(grid)):
            return replace(setup, epsilon=epsilon)
    if job.memory is not None or sizing.epsilon is not None:
        return setup
    memory = sizing.memory_among_many if profile.has_many_keys else sizing.memory
    return replace(setup, memory=memory(grid))


def _guided(job: Job, problem: Problem, setup: Setup, profile: Profile) -> Setup | None:
    """The setup with a guide, sized if it can be, unless that would not help."""
    assert profile.pilot is not None
    grid, pilot, sizing = setup.grid, profile.pilot, problem.sizing
    epsilon = _sized_epsilon(job, problem, len(setup.columns))
    if epsilon is not None and job.memory is not None:
        epsilon = epsilon_within(grid, sizing.guided_centers or 1, job.memory, guided=True)
    if epsilon is not None and _is_even(profile) and _are_alike(pilot, grid, job.memory):
        return replace(setup, guide=pilot.points, epsilon=epsilon, memory=None)
    roomy = (job.memory or np.inf) >= _LEAST_BYTES_PER_COLUMN * max(grid.dimension, 32)
    if roomy and _may_take_unsized(job, problem, len(setup.columns)) and sizing.gains_on(grid):
        return replace(setup, guide=pilot.points)
    return None


def _may_take_unsized(job: Job, problem: Problem, dimension: int) -> bool:
    """Such a guide is large, and every key's and window's sketch would carry it."""
    alone = not (job.key_column or job.windowed)
    sizing = problem.sizing
    return alone and sizing.epsilon is None and sizing.may_gain_from_guide(dimension)


def _sized_epsilon(job: Job, problem: Problem, dimension: int) -> float | None:
    """The ε of the sized sketch that the problem may get, unless --memory then decides it."""
    sizing = problem.sizing
    epsilon = sizing.guided_epsilon(dimension)
    if epsilon is None or job.windowing.gap:
        return None
    if sizing.epsilon is not None or _may_take_unsized(job, problem, dimension):
        return epsilon
    if job.metric != EUCLIDEAN:  # such a job has no first pass, and its sketches add to saved ones
        return None
    if job.memory is not None:
        return epsilon if job.memory < memory_for(dimension, None) else None
    # A saved sketch may be asked for any k, or compared with another, which takes a large sample.
    return None if job.save_sketch else epsilon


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


def _is_even(profile: Profile) -> bool:
    assert profile.pilot is not None
    weights = profile.pilot.weights.clip(min=0).astype(np.float64)
    live = np.count_nonzero(weights)
    explained = weights.sum() / live * profile.pilot.distinct
    effective = weights.sum() ** 2 / np.square(weights).sum() / live
    return bool(profile.count <= _MOST_UNEXPLAINED * explained and effective >= _LEAST_EFFECTIVE)


def _are_alike(pilot: Pilot, grid: Grid, memory: int | None) -> bool:
    """Whether the keys and windows are large, and each is spread over much of the data."""
    slots = np.unique(pilot.slots[pilot.weights > 0], return_inverse=True)[1]
    shares = np.bincount(slots) / len(slots)
    if len(shares) == 1:
        return True
    usual = np.median(shares)
    if usual * len(slots) < _LUCK or usual * pilot.distinct < whole_rows(grid, memory):
        return False
    points = grid.locate(pilot.points[: _PROBES + _NEIGHBOURS])
    probed = slots[:_PROBES]
    own = slots[_PROBES:][nearest(points[:_PROBES], points[_PROBES:])[0]] == probed
    found, by_chance = (np.bincount(probed, each, len(shares)) for each in (own, shares[probed]))
    one_apart = (found > _MOST_CLANNISH * by_chance + _LUCK).any()
    return not one_apart and found.sum() <= _MOST_CLANNISH * by_chance.sum() + _LUCK
