"""Running a job over files."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import apache_beam as beam

from pointsketch.pipelines import files, monitor
from pointsketch.pipelines.batch.read import Reader
from pointsketch.pipelines.batch.scratch import Scratch
from pointsketch.pipelines.batch.sketching import WindowSketches, second_part
from pointsketch.pipelines.config.job import Job
from pointsketch.pipelines.output import delivery
from pointsketch.pipelines.output.records import Record, answer, row_counts
from pointsketch.pipelines.plan import Branch, Plan, make_plan
from pointsketch.pipelines.rows.schema import Schema
from pointsketch.pipelines.runners import SMALL_INPUT_BYTES, Runner
from pointsketch.pipelines.survey import Survey
from pointsketch.pipelines.windows import Slot


def run(job: Job, sizes: Mapping[str, int]) -> list[Record]:
    """Every result, in order of window, key and problem. `sizes` lists the input files."""
    runner, paths = Runner.choose(job, sum(sizes.values())), list(sizes)
    with Scratch.open(runner) as scratch:
        plan = make_plan(job, paths, partial(survey, job, sizes, runner, scratch))
        pipeline = runner.pipeline()
        with monitor.watch("sketching"):
            outputs = scratch.collect(
                pipeline,
                _build(pipeline, plan, Reader(job, paths, plan.schema, scratch, plan.screen)),
            )
        tally = finish_reading(job, scratch, outputs["tallies"])
    found = outputs["results"]
    if not found and not (job.windowed or job.key_column):
        empties = [
            (b, b.two_parts.second_part(b.like) if b.two_parts else b.like) for b in plan.branches
        ]
        found = [
            result
            for branch, sketch in empties
            for result in _results((None, 0, 0), sketch, plan, branch)
        ]
    if not found:
        monitor.tell("there are no rows, so there is no result")
    ordered = (record for _, record in sorted(found, key=lambda result: result[0]))
    return [
        delivery.with_advice(record, job.cumulative) | {"rows": row_counts(tally)}
        for record in ordered
    ]


def survey(
    job: Job, sizes: Mapping[str, int], runner: Runner, scratch: Scratch, schema: Schema
) -> Survey:
    """The first pass over the files."""
    reader = Reader(job, list(sizes), replace(schema, id=None), scratch)
    if runner.local and sum(sizes.values()) <= SMALL_INPUT_BYTES:
        return Survey.combine(Survey.of(batch, schema) for batch in reader.read_here())
    pipeline = runner.pipeline()
    batches, _ = reader.read(pipeline, "Survey", report=False)
    found = batches | beam.Map(Survey.of, schema) | beam.CombineGlobally(Survey.combine)
    with monitor.watch("finding the bounds"):
        (whole,) = scratch.collect(pipeline, {"survey": found | beam.Map(asdict)})["survey"]
    return Survey(**whole)


def finish_reading(job: Job, scratch: Scratch, tallies: list[Any]) -> Counter[str]:
    """Write the dead letters, tell the user about the rows, and return their tally."""
    tally = sum(map(Counter, tallies), Counter[str]())
    if job.dead_letter:
        with files.create(job.dead_letter) as file:
            file.writelines(scratch.lines("rejects"))
    for warning in delivery.warnings(tally, job.dead_letter):
        monitor.tell(warning)
    return tally


def _build(pipeline: beam.Pipeline, plan: Plan, reader: Reader) -> dict[str, beam.PCollection]:
    methods = [branch.two_parts and branch.two_parts.method for branch in plan.branches]
    whole, results, tallies = None, [], []
    if set(methods) != {"random-order"}:
        whole, counted = reader.read(pipeline, "Rows", report=True)
        tallies.append(counted)
    for branch, method in zip(plan.branches, methods, strict=True):
        first = second = whole
        if method == "two-pass":  # reading again is cheaper than holding every row until then
            second, _ = reader.read(pipeline, f"{branch.name} again", report=False)
        elif method == "random-order":
            report = not tallies
            first, counted = reader.read(
                pipeline, f"{branch.name} first", report=report, half="first"
            )
            second, more = reader.read(
                pipeline, f"{branch.name} second", report=report, half="second"
            )
            tallies += [counted, more]
        sketches = first | WindowSketches(plan, branch)
        if method:
            sketches = second_part(plan, branch, sketches, second)
        solve = beam.FlatMap(_reported_results, plan, branch, reader.scratch)
        results.append(sketches | f"{branch.name} answers" >> solve)
    return {
        "results": results | "Results" >> beam.Flatten(),
        "tallies": tallies | "Tallies" >> beam.Flatten(),
    }


def _reported_results(
    element: tuple[Slot, Any], plan: Plan, branch: Branch, scratch: Scratch
) -> list[Any]:
    slot, sketch = element
    with scratch.reporting():
        return list(_results(slot, sketch, plan, branch))


def _results(slot: Slot, sketch: Any, plan: Plan, branch: Branch) -> Iterator[Any]:
    """Each record, after its place in the output."""
    for problem, record in zip(branch.problems, answer(plan, branch, slot, sketch), strict=True):
        yield [slot[1], slot[2], slot[0] or "", plan.job.problems.index(problem)], record
