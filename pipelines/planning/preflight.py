"""A look at the top of the input, to settle the schema and to warn before the job runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    Floats,
)
from pointsketch.transforms.rows import (
    POINTS,
    Chunk,
    Schema,
    about_columns,
    choices_made,
    decode,
    envelope,
    listing,
)

_SAMPLE_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Top:
    """What the top of the input showed: the whole schema, some points, and any notices."""

    schema: Schema
    points: Floats | None = None
    notices: tuple[Notice, ...] = ()


def declared_schema(job: Job) -> Schema:
    """The roles as the job states them."""
    changes = bool(job.envelopes)
    from_envelope = changes and job.windowed and not job.time_attribute
    intakes = [problem.intake for problem in job.problems]
    # A live job stores the row of each primary key with a whole weight.
    stores_rows = job.streaming and job.primary_key
    meets_deletes = job.streaming or not job.primary_key  # over files, only live rows are left
    schema = Schema(
        as_points=not all(problem.intake.as_items for problem in job.problems) or not job.problems,
        as_items=any(problem.intake.as_items for problem in job.problems),
        own_numbers=tuple(
            dict.fromkeys(name for p in job.problems for name in p.intake.own_numbers)
        ),
        own_labels=tuple(dict.fromkeys(name for p in job.problems for name in p.intake.own_labels)),
        shown=job.keep_columns or () if job.problems else (),
        measures=job.measure_columns or (),
        op=envelope.OP if changes else job.op_column,
        weight=job.weight_column,
        key=job.key_column,
        time=job.time_column or (envelope.TIME if from_envelope else None),
        id=job.id_column or (envelope.ID if changes and not job.primary_key else None),
        position=job.position_column,
        primary_key=job.primary_key or (),
        metric=EUCLIDEAN if job.start_from else job.metric,  # saved sketches fix the columns
        missing=job.missing or None,
        weight_step=job.weight_step,
        voice=monitor.as_flag,
        verbatim=any(intake.verbatim for intake in intakes),
        is_regression=bool(intakes) and all(intake.target for intake in intakes),
        takes_fractions=bool(intakes)
        and all(intake.takes_fractions for intake in intakes)
        and not stores_rows,
        windowing=job.windowing if job.windowed and meets_deletes else None,
    ).with_coordinates(job.columns or ())
    return schema.for_places() if job.streaming else schema


def top_of(job: Job, inputs: InputFiles, schema: Schema) -> Top:
    """Look at the top of the input, and tell the user whatever was inferred."""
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
            if job.problems and all(problem.on_grid for problem in job.problems):
                fitted = fitted.with_learning(chunk)
        notices = (*source.notices, *about_columns(fitted, chunk.table))
        for note in (*source.notes, *_notes_on(schema, fitted)):
            monitor.tell(note)
        for notice in notices:
            monitor.warn_once(notice)
        return Top(fitted, _some_points(job, fitted, chunk), notices)
    return Top(schema if schema.columns else replace(schema, columns=("x0",)))


def _notes_on(stated: Schema, fitted: Schema) -> Iterator[str]:
    yield from choices_made(fitted)
    if fitted.verbatim and not stated.verbatim:
        yield "some items spell one number in two ways, so all are taken as with --verbatim"
    if not stated.columns:
        yield f"using the columns {listing(fitted.columns, 12)}"


def _some_points(job: Job, schema: Schema, chunk: Chunk) -> Floats | None:
    """None until the categories have been learnt."""
    if not all(schema.categories.values()):
        return None
    step = len(chunk.rows) // _SAMPLE_ROWS + 1
    some = replace(chunk, table=chunk.table[::step], rows=chunk.rows[::step])
    as_rows = replace(schema, primary_key=(), id=None, position=None)
    if job.primary_key and not job.envelopes:
        as_rows = replace(as_rows, op=None)
    return decode(some, as_rows, job.spelling, None).batch.arrays.get(POINTS)


def column_names(job: Job, inputs: InputFiles) -> list[str]:
    """The columns of the first file that has any."""
    for path in inputs.paths:
        with naming(path):
            if (chunk := _first_rows(inputs.open(path, job, ()).head())) is not None:
                return list(chunk.table.column_names)
    return []


def _first_rows(chunks: Iterator[Chunk]) -> Chunk | None:
    """The first chunk with rows; failing that, one with a header or a fault."""
    fallback = None
    for chunk in chunks:
        if len(chunk.rows):
            return chunk
        if fallback is None and (chunk.rejects or chunk.table.num_columns):
            fallback = chunk
    return fallback
