"""The sample to which a job's sketches fit their guides, when --guide names one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.detection import format_of, naming
from pointsketch.pipelines.planning import preflight
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.point_files import decoded_rows
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.problems.sizing import Sizing
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice
from pointsketch.sketches.toolkit import (
    PilotCollector,
    Reals,
    Setting,
    pilot_size,
    sized_pilot_size,
)
from pointsketch.transforms.rows import POINTS, Decoded, Schema, envelope, find

_ROOM_FOR_DELETES = 1.5
"""A pilot has this many times the rows that a guide uses, since deleted ones keep their places."""

_MOST_VALUES = 50_000_000


def pilot_rows(wanted: int, dimension: int) -> int:
    """The size of a pilot for a guide that uses this many rows."""
    return min(int(wanted * _ROOM_FOR_DELETES), _MOST_VALUES // dimension)


def read_sample(job: Job, schema: Schema, problems: Sequence[Problem]) -> Reals:
    """A pilot of the live rows of --guide. It needs only the coordinates among the columns."""
    assert job.guide is not None
    dimension = len(schema.coordinates)
    wanted = max(_rows_used(problem.sizing, dimension) for problem in problems)
    collector = PilotCollector(pilot_rows(wanted, dimension))
    rejected = 0
    for decoded in _decoded(job, InputFiles.matching([job.guide]), schema):
        collector.add(decoded.batch.arrays[POINTS], decoded.batch.weights)
        rejected += len(decoded.rejects)
    if rejected:
        text = f"{rejected:,} bad rows of the guide's sample were left out"
        monitor.warn(Notice("bad-guide-rows", text, "mend the file of ", Setting("guide")))
    if (pilot := collector.pilot()) is None or not len(pilot.points):
        raise InputError(f"{job.guide}: it has no live rows to fit a guide to")
    return pilot.points


def _rows_used(sizing: Sizing, dimension: int) -> int:
    k = sizing.guided_centers or 1
    return sized_pilot_size(dimension, k, sizing.epsilon) if sizing.epsilon else pilot_size(k)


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
    return decoded_rows(reading, inputs, wanted)


def _has_the_jobs_format(job: Job, inputs: InputFiles) -> bool:
    """Otherwise the file's name says what it holds."""
    if job.guide in job.inputs:
        return True
    with naming(inputs.paths[0]):
        return bool(job.envelopes) and format_of(inputs.paths[0]) == "jsonl"
