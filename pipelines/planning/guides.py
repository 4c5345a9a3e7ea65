"""The sample to which a job's sketches fit their guides: from --guide, or from the first pass."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.detection import format_of, naming
from pointsketch.pipelines.planning import preflight
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Grid, InputError
from pointsketch.sketches.toolkit import Pilot, PilotCollector, Reals, pilot_size, whole_rows
from pointsketch.transforms.rows import envelope
from pointsketch.transforms.rows.batch import POINTS
from pointsketch.transforms.rows.decoder import Decoded, decode
from pointsketch.transforms.rows.names import find
from pointsketch.transforms.rows.schema import Schema

_ROOM_FOR_DELETES = 1.5
"""A pilot has this many times the rows that a guide uses, since deleted ones keep their places."""

_MOST_VALUES = 50_000_000
_LEAST_ROWS, _ROWS_PER_CENTER = 2000, 8
"""With fewer live rows a guide would have under two anchors for each center."""

_LEAST_BYTES_PER_COLUMN = 16_000
"""A smaller --memory would leave room for under 500 anchors."""


def pilot_rows(problems: Sequence[Problem], dimension: int) -> int:
    """The size of a pilot that serves all of these problems."""
    wanted = max(
        (pilot_size(problem.sizing.guided_centers or 1) for problem in problems), default=0
    )
    return min(int(wanted * _ROOM_FOR_DELETES), _MOST_VALUES // dimension)


def candidates(job: Job, problems: Sequence[Problem], dimension: int) -> list[Problem]:
    """The problems for which a first pass should keep a pilot.

    One guide would have to serve every key and window, and each of their sketches would carry it.
    """
    if job.guide or job.key_column or job.windowed or job.streaming:
        return []
    return [problem for problem in problems if problem.sizing.may_gain_from_guide(dimension)]


def helps(problem: Problem, grid: Grid, pilot: Pilot, memory: int | None) -> bool:
    """Whether a guide that is fitted to the pilot should give this candidate a better answer."""
    least = max(_LEAST_ROWS, _ROWS_PER_CENTER * (problem.sizing.guided_centers or 1))
    enough = np.count_nonzero(pilot.weights > 0) >= least
    if memory is not None and memory < _LEAST_BYTES_PER_COLUMN * max(grid.dimension, 32):
        return False
    return bool(
        enough and pilot.distinct > whole_rows(grid, memory) and problem.sizing.gains_on(grid)
    )


def read_sample(job: Job, schema: Schema, problems: Sequence[Problem]) -> Reals:
    """A pilot of the live rows of --guide. It needs only the coordinates among the columns."""
    assert job.guide is not None
    collector = PilotCollector(pilot_rows(problems, len(schema.coordinates)))
    rejected = 0
    for decoded in _decoded(job, InputFiles.matching([job.guide]), schema):
        collector.add(decoded.batch.arrays[POINTS], decoded.batch.weights)
        rejected += len(decoded.rejects)
    if rejected:
        monitor.tell(f"warning: {rejected:,} bad rows of --guide were left out")
    if (pilot := collector.pilot()) is None or not len(pilot.points):
        raise InputError(f"{job.guide}: it has no live rows to fit a guide to")
    return pilot.points


def _decoded(job: Job, inputs: InputFiles, schema: Schema) -> Iterator[Decoded]:
    reading = job if _has_the_jobs_format(job, inputs) else job.model_copy(update={"format": None})
    wanted = Schema().with_coordinates(schema.coordinates)
    if reading.envelopes:
        wanted = replace(wanted, op=envelope.OP)
    else:
        present = preflight.column_names(reading, inputs)
        op, weight = (
            name if name and find(name, present) else None for name in (schema.op, schema.weight)
        )
        wanted = replace(wanted, op=op, weight=weight)
    for path in inputs.paths:
        with naming(path):
            source = inputs.open(path, reading, wanted.wanted.names)
            for split in source.splits(counted=False):
                for chunk in source.read(split, wanted.wanted):
                    yield decode(chunk, wanted, reading.spelling, None)


def _has_the_jobs_format(job: Job, inputs: InputFiles) -> bool:
    """Otherwise the file's name says what it holds."""
    if job.guide in job.inputs:
        return True
    with naming(inputs.paths[0]):
        return bool(job.envelopes) and format_of(inputs.paths[0]) == "jsonl"
