"""The pipeline behind `assign`."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import apache_beam as beam

from pointsketch.pipelines import monitor, probe
from pointsketch.pipelines.batch.job import finish_reading
from pointsketch.pipelines.batch.read import Reader
from pointsketch.pipelines.batch.scratch import Scratch
from pointsketch.pipelines.config.job import Job
from pointsketch.pipelines.labels import Solutions
from pointsketch.pipelines.output import writers
from pointsketch.pipelines.output.records import Record, row_counts
from pointsketch.pipelines.rows.batch import KEY, Batch
from pointsketch.pipelines.runners import Runner
from pointsketch.pipelines.sources.debezium import TIME_COLUMN
from pointsketch.sketches import InputError

_KEPT = "problem", "key", "window_start", "window_end", "centers", "columns", "options"


def run(job: Job, sizes: Mapping[str, int], solutions: Solutions) -> list[Record]:
    """Write the labelled rows to the job's output, and return each result with its exact value."""
    first, paths = solutions.all[0], list(sizes)
    schema = probe.declared_schema(job)
    schema = schema if job.columns else schema.with_coordinates(first.record["columns"] or ())
    from_envelope = TIME_COLUMN if job.format == "debezium" and first.record["window_end"] else None
    schema = replace(
        schema,
        time=schema.time or from_envelope,
        own_labels=tuple(filter(None, [first.group_column])),
    )
    for field, role, option in (
        ("key", schema.key, "--key-column"),
        ("window_end", schema.time, "--time-column"),
    ):
        if first.record[field] and not role:
            raise InputError(f"the results have a {field.partition('_')[0]} each, so give {option}")
    schema, _ = probe.probe(
        job, paths, schema if first.record["key"] else replace(schema, key=None)
    )
    if len(schema.coordinates) != len(first.record["scale"]):
        raise InputError(
            f"the results have {len(first.record['scale'])} columns, and the input "
            f"{len(schema.coordinates)}"
        )

    runner = Runner.choose(job, sum(sizes.values()))
    with Scratch.open(runner) as scratch:
        pipeline, reader = runner.pipeline(), Reader(job, paths, schema, scratch)
        batches, tallies = reader.read(pipeline, "Rows", report=True)
        labelled = batches | beam.FlatMap(_label, solutions, reader).with_outputs(
            "unmatched", main="evidence"
        )
        audit = beam.MapTuple(lambda index, parts: (index, solutions.all[index].audit(parts)))
        audits = labelled.evidence | beam.GroupByKey() | "Audit" >> audit
        with monitor.watch("assigning"):
            outputs = scratch.collect(
                pipeline, {"audits": audits, "tallies": tallies, "unmatched": labelled.unmatched}
            )
        tally = finish_reading(job, scratch, outputs["tallies"])
        if unmatched := sum(outputs["unmatched"]):
            monitor.tell(
                f"warning: {unmatched:,} rows have no result for their key and time, and no label"
            )
        if job.output:
            writers.write(job.output, map(json.loads, scratch.lines("labels")))
            monitor.tell(f"wrote the labelled rows to {job.output}")
        else:
            monitor.tell("give --output to write each row with its label")
    return [
        {name: solutions.all[index].record[name] for name in _KEPT}
        | exact
        | {"rows": row_counts(tally)}
        for index, exact in sorted(outputs["audits"], key=lambda pair: pair[0])
    ]


def _label(batch: Batch, solutions: Solutions, reader: Reader) -> Iterator[Any]:
    lines, columns = [], reader.schema.coordinates
    keys = dict(zip(batch.rows.tolist(), batch.arrays.get(KEY, ()), strict=False))
    for index, rows in solutions.matches(batch):
        labels, spans, window = [None] * len(rows), None, {}
        if index is None:
            yield beam.pvalue.TaggedOutput("unmatched", len(rows))
        else:
            solution = solutions.all[index]
            with reader.scratch.reporting():
                found, spans, evidence = solution.label(rows)
            labels, window = (
                found.tolist(),
                {
                    n: solution.record[n]
                    for n in ("window_start", "window_end")
                    if solution.record[n]
                },
            )
            yield index, evidence
        for i, row in enumerate(rows.rows.tolist() if reader.job.output else ()):
            values = rows.record(i, columns, batch.key_names[keys[row]] if keys else None)
            added = {
                "source": rows.source,
                "row": row,
                **window,
                "label": labels[i],
                "distance": None if spans is None else spans[i],
            }
            lines.append(
                (
                    row,
                    values
                    | {
                        f"assigned_{name}" if name in values else name: value
                        for name, value in added.items()
                    },
                )
            )
    if lines:
        order = reader.paths.index(batch.source), int(batch.rows[0]), int(batch.weights[0] > 0)
        reader.scratch.put(
            "labels",
            order,
            (json.dumps(line) for _, line in sorted(lines, key=lambda pair: pair[0])),
        )
