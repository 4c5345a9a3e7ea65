"""A look at the top of the input, to settle the schema and to warn before the job runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Grid, InputError
from pointsketch.sketches.toolkit import Floats
from pointsketch.transforms.rows import column_warnings, defaults, envelope
from pointsketch.transforms.rows.batch import POINTS
from pointsketch.transforms.rows.chunk import Chunk
from pointsketch.transforms.rows.decoder import decode
from pointsketch.transforms.rows.names import listing
from pointsketch.transforms.rows.schema import Schema

_SAMPLE_ROWS = 2000
_SWAMPING = 30
_COARSENESS = 0.1
_MOST_SCALES = 8


def declared_schema(job: Job) -> Schema:
    """The roles as the job states them."""
    changes = bool(job.envelopes)
    from_envelope = changes and job.windowed and not job.time_attribute
    schema = Schema(
        as_points=not all(problem.intake.as_items for problem in job.problems) or not job.problems,
        as_items=any(problem.intake.as_items for problem in job.problems),
        own_numbers=tuple(
            dict.fromkeys(name for p in job.problems for name in p.intake.own_numbers)
        ),
        own_labels=tuple(dict.fromkeys(name for p in job.problems for name in p.intake.own_labels)),
        op=envelope.OP if changes else job.op_column,
        weight=job.weight_column,
        key=job.key_column,
        time=job.time_column or (envelope.TIME if from_envelope else None),
        id=job.id_column or (envelope.ID if changes and not job.primary_key else None),
        position=job.position_column,
        primary_key=job.primary_key or (),
    )
    return schema.with_coordinates(job.columns or ())


def fitted_schema(job: Job, inputs: InputFiles, schema: Schema) -> tuple[Schema, Floats | None]:
    """The whole schema, and some of the first points. Tells the user whatever was inferred."""
    for path in inputs.paths:
        with naming(path):
            source = inputs.open(path, job, schema.wanted.names)
            if (chunk := _first_rows(source.head())) is None:
                continue
            if not len(chunk.rows) and chunk.rejects and not chunk.table.num_columns:
                raise InputError(str(chunk.rejects[0]))
            # A key may be missing from the first objects of a long file, but hardly from all.
            complete = bool(chunk.header) or len(chunk.rows) > 1
            fitted = schema.fitted(chunk, complete)
        notes = [*source.notes, *column_warnings.about_columns(fitted, chunk.table)]
        notes += defaults.notes_on(fitted.left_out or {})
        if not schema.columns:
            notes.append(f"using the columns {listing(fitted.columns, 12)}")
        for note in notes:
            monitor.tell(note)
        step = len(chunk.rows) // _SAMPLE_ROWS + 1
        some = replace(chunk, table=chunk.table[::step], rows=chunk.rows[::step])
        as_rows = replace(fitted, primary_key=(), id=None, position=None)
        if job.primary_key and not job.envelopes:
            as_rows = replace(as_rows, op=None)
        return fitted, decode(some, as_rows, job.spelling, None).batch.arrays.get(POINTS)
    return schema if schema.columns else replace(schema, columns=("x0",)), None


def column_names(job: Job, inputs: InputFiles) -> list[str]:
    """The columns of the first file that has any."""
    for path in inputs.paths:
        with naming(path):
            if (chunk := _first_rows(inputs.open(path, job, ()).head())) is not None:
                return list(chunk.table.column_names)
    return []


def grid_warnings(grid: Grid, points: Floats) -> Iterator[str]:
    """What is wrong with measuring distances between these points on this grid."""
    if len(points) < 20 or grid.metric != "euclidean":
        return
    points = points.astype(np.float64)
    located, names = grid.locate(points), grid.columns or range(grid.dimension)
    spreads = located.std(axis=0)
    others = np.linalg.norm(np.delete(spreads, spreads.argmax()))
    if others and spreads.max() > _SWAMPING * others:
        factors = [f"{1 / spread:.2g}" if spread else "1" for spread in points.std(axis=0)]
        scale = f"--scale {','.join(factors)}" if len(factors) <= _MOST_SCALES else "--scale"
        yield (
            f"column {names[spreads.argmax()]!r} varies {spreads.max() / others:,.0f} times as "
            "much as the others together, so it alone decides distances; if it is no coordinate, "
            f"leave it out with --columns, or else {scale} evens them out"
        )
    error = np.sqrt(np.square(located - np.rint(located)).sum(axis=1).mean())
    marks = located[:: len(located) // 10]
    gaps = np.min([np.linalg.norm(located - mark, axis=1) for mark in marks], axis=0)
    if gaps.any() and error > _COARSENESS * (typical := np.median(gaps[gaps > 0])):
        yield (
            f"the grid is too coarse: it rounds to {grid.resolution:g}, and nearby points are "
            f"{typical * grid.resolution:.2g} apart; give a finer --resolution, or tighter --bounds"
        )


def _first_rows(chunks: Iterator[Chunk]) -> Chunk | None:
    """The first chunk with rows; failing that, one with a header or a fault."""
    fallback = None
    for chunk in chunks:
        if len(chunk.rows):
            return chunk
        if fallback is None and (chunk.rejects or chunk.table.num_columns):
            fallback = chunk
    return fallback
