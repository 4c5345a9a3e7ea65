"""The pipeline behind `assign`."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from pointsketch.pipelines.batch.matching import Solutions
from pointsketch.pipelines.batch.read import SplitReader
from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.writers import Record
from pointsketch.pipelines.planning import preflight
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.results.answer import (
    Answer,
    RowCounts,
    distances_of,
    place_of,
    problem_of,
    with_notices,
)
from pointsketch.pipelines.results.answering import ROLES
from pointsketch.pipelines.results.reading import parse_answer
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice, Regression
from pointsketch.transforms.rows import Batch, Schema, envelope, find
from pointsketch.transforms.toolkit import Labeller, LabelTotals


def recorded_roles(job: Job, inputs: InputFiles, answer: Answer) -> dict[str, Any]:
    """The roles that the result's job gave, for those of its columns that this input has too."""
    present = preflight.column_names(job, inputs)
    roles = {name: value for name, value in answer.roles.items() if name in ROLES}
    if job.envelopes:
        roles.pop("op_column", None)
    key = roles.pop("primary_key", None)
    if isinstance(key, list) and all(find(str(name), present) for name in key):
        roles["primary_key"] = key
        op = str(roles.get("op_column"))
        if not find(op, present):  # a table's first load has no ops
            present.append(op)
    elif not job.primary_key:
        roles.pop("position_column", None)
    return {
        name: value
        for name, value in roles.items()
        if not name.endswith("_column") or _are_among(str(value), present)
    }


def _are_among(names: str, present: Sequence[str]) -> bool:
    return bool(find(names, present)) or all(find(name, present) for name in names.split(","))


def run(job: Job, inputs: InputFiles, solutions: Solutions) -> list[Answer]:
    """Write the labelled rows to the job's output, and return each result with its exact value."""
    # This decides when a row that a primary key replaces stops counting.
    job = job.model_copy(update={"cumulative": solutions.cumulative})
    schema = _schema(job, inputs, solutions.all[0].answer)
    with Session.open(job, inputs) as session:
        pipeline = session.runner.pipeline()
        reader = SplitReader(session, schema, distances_of(solutions.all[0].answer).screen)
        settled = beam.pvalue.AsDict(_settled(pipeline, reader, solutions))
        batches, tallies = reader.read(pipeline, "Rows", report=True)
        label = beam.FlatMap(_label, solutions, settled, reader)
        labelled = batches | label.with_outputs("unmatched", main="evidence")
        audits = labelled.evidence | beam.GroupByKey() | beam.Map(_audit, solutions, settled)
        wanted = {"audits": audits, "tallies": tallies, "unmatched": labelled.unmatched}
        outputs = session.collect("assigning", pipeline, wanted)
        tally = session.finish_reading(outputs["tallies"])
        if unmatched := sum(outputs["unmatched"]):
            text = f"{unmatched:,} rows have no result for their key and time, and no label"
            monitor.warn(Notice("unlabelled-rows", text, "give results that cover them"))
        if job.output:
            addresses.sink(job.output, job).write(map(json.loads, session.scratch.lines("labels")))
            monitor.tell(f"wrote the labelled rows to {job.output}")
        else:
            monitor.tell("give --output to write each row with its label")
    audited = {index: parse_answer(record) for index, record in outputs["audits"]}
    if not solutions.are_for_new_rows:
        _tell_other_counts([(solutions.all[i].answer, audited[i]) for i in sorted(audited)])
    answers = (with_notices(audited[index], tally.notices) for index in sorted(audited))
    return [replace(answer, rows=RowCounts.of(tally)) for answer in answers]


def _schema(job: Job, inputs: InputFiles, answer: Answer) -> Schema:
    schema = replace(preflight.declared_schema(job), kept=job.keep_columns or ())
    schema = replace(schema, missing=answer.missing, weight_step=answer.weight_step)
    if job.columns:
        schema = replace(schema, metric=distances_of(answer).metric)
    else:
        schema = schema.with_coordinates(answer.columns or ())
    if isinstance(answer.result, Regression):
        target = find(answer.options.get("target", ""), preflight.column_names(job, inputs))
        targets = (answer.options["target"],) if target else ()
        schema = replace(schema, own_numbers=targets, is_regression=True, takes_fractions=True)
    else:
        schema = replace(schema, own_labels=tuple(problem_of(answer).intake.own_labels))
    if job.envelopes and answer.window_end and not schema.time:
        schema = replace(schema, time=envelope.TIME)
    if answer.key and not schema.key:
        raise InputError("the results have a key each, so give --key-column")
    if answer.window_end and not schema.time:
        raise InputError("the results have a window each, so give --time-column, or --latest")
    schema = schema if answer.key else replace(schema, key=None)
    schema = preflight.top_of(job, inputs, schema).schema
    expected = len(answer.scale or answer.columns or schema.coordinates)
    if len(schema.coordinates) != expected:
        raise InputError(
            f"the results have {expected} columns, and the input {len(schema.coordinates)}"
        )
    return schema


def _settled(
    pipeline: beam.Pipeline, reader: SplitReader, solutions: Solutions
) -> beam.PCollection:
    """By each solution's index, its labeller once that has seen all its rows, if it needs to."""
    if solutions.are_for_new_rows or not any(
        solution.labeller.surveys for solution in solutions.all
    ):
        return pipeline | "No surveys" >> beam.Create([])
    batches, _ = reader.read(pipeline, "Survey", report=False)
    return (
        batches
        | beam.FlatMap(_surveys, solutions, reader)
        | "Surveys" >> beam.GroupByKey()
        | beam.Map(_settle, solutions)
    )


def _surveys(batch: Batch, solutions: Solutions, reader: SplitReader) -> Iterator[tuple[int, Any]]:
    for _, index, rows in solutions.matches(batch):
        if index is not None:
            with reader.session.scratch.reporting():
                survey = solutions.all[index].labeller.survey(rows)
            yield index, survey


def _settle(element: tuple[int, Iterable[Any]], solutions: Solutions) -> tuple[int, Any]:
    index, surveys = element
    return index, solutions.all[index].labeller.settled(list(surveys))


def _label(
    batch: Batch, solutions: Solutions, settled: Mapping[int, Labeller], reader: SplitReader
) -> Iterator[Any]:
    session = reader.session
    lines: list[tuple[int, Record]] = []
    for key, index, rows in solutions.matches(batch):
        is_regression = reader.schema.is_regression
        added = dict.fromkeys(["prediction"] if is_regression else ["label", "distance"])
        columns: dict[str, list[Any]] = {}
        if index is None:
            yield beam.pvalue.TaggedOutput("unmatched", len(rows))
        else:
            solution = solutions.all[index]
            with session.scratch.reporting():
                labels = settled.get(index, solution.labeller).label(rows)
            added = place_of(replace(solution.answer, key=None)) | added
            columns = labels.as_lists(solution.answer.result)
            yield index, labels.evidence
        rows = rows.in_weights(reader.schema.weight_step)
        for i, row in enumerate(rows.rows.tolist() if session.job.output else ()):
            own = {name: values[i] for name, values in columns.items()}
            record = rows.record(i, reader.schema.coordinates, key)
            lines.append((row, _joined(record, {"source": rows.source, "row": row} | added | own)))
    if lines:
        lines.sort(key=lambda line: line[0])
        # A chunk may begin with the insert of an update whose delete ended the chunk before.
        half = 1 if batch.weights[0] > 0 else 0
        order = session.inputs.paths.index(batch.source), int(batch.rows[0]), half
        session.scratch.put("labels", order, (json.dumps(record) for _, record in lines))


def _joined(record: Record, added: Record) -> Record:
    return record | {f"assigned_{n}" if n in record else n: value for n, value in added.items()}


def _audit(
    element: tuple[int, Iterable[LabelTotals]],
    solutions: Solutions,
    settled: Mapping[int, Labeller],
) -> tuple[int, Any]:
    index, parts = element
    solution = solutions.all[index]
    solution = replace(solution, labeller=settled.get(index, solution.labeller))
    return index, with_notices(solution.audited(list(parts)), ()).as_dict()


def _tell_other_counts(pairs: Sequence[tuple[Answer, Answer]]) -> None:
    for answer, audited in pairs:
        # A plain file of centers is about no rows.
        if answer.result.count not in (0, audited.result.count):
            text = (
                f"a result is about {answer.result.count:,} points, and this input has "
                f"{audited.result.count:,} for it, which the exact values are about"
            )
            monitor.warn(
                Notice("other-rows", text, "to check a result, give the rows it came from")
            )
            return
