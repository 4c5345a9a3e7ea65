"""Small files of points beside a job's input: fixed centers, candidate sites, and the like."""

from collections.abc import Iterator, Sequence

import numpy as np

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.planning import preflight
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import Floats
from pointsketch.transforms.rows import POINTS, Decoded, Schema, decode


def with_points(job: Job, problem: Problem, columns: Sequence[str] | None) -> Problem:
    """The problem, with the points of the files that its options name."""
    files = problem.point_files.items()
    return problem.with_points({name: read_points(job, path, columns) for name, path in files})


def read_points(job: Job, path: str, columns: Sequence[str] | None) -> Floats:
    """Every row, in the order of these coordinates, or else of its own. None may be bad."""
    plain, inputs = _plain(job), InputFiles.matching([path])
    if columns:
        schema = Schema().with_coordinates(columns)
    else:
        schema = preflight.top_of(plain, inputs, Schema()).schema
    parts = []
    for decoded in decoded_rows(plain, inputs, schema):
        if decoded.rejects:
            raise InputError(str(decoded.rejects[0]))
        parts.append(decoded.batch.arrays[POINTS])
    if not sum(map(len, parts)):
        raise InputError(f"{path}: it has no points")
    return np.vstack(parts).astype(np.float64)


def column_names(job: Job, path: str) -> list[str]:
    return preflight.column_names(_plain(job), InputFiles.matching([path]))


def decoded_rows(job: Job, inputs: InputFiles, schema: Schema) -> Iterator[Decoded]:
    """Read in this process, with no pipeline."""
    for path in inputs.paths:
        with naming(path):
            source = inputs.open(path, job, schema.wanted.names)
            for split in source.splits(counted=False):
                for chunk in source.read(split, schema.wanted):
                    yield decode(chunk, schema, job.spelling, None)


def _plain(job: Job) -> Job:
    """What the job says of its input's format is not about these files, which tell their own."""
    return job.model_copy(update={n: f.default for n, f in ReadingSettings.model_fields.items()})
