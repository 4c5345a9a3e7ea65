"""Running a job over files."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam

from pointsketch.pipelines.batch.first_pass import profile
from pointsketch.pipelines.batch.read import Reader
from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.batch.sketching import LaterPass, WindowSketches
from pointsketch.pipelines.batch.splits import HALVES
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.plan import Branch, Plan, plan_files
from pointsketch.pipelines.results import answering
from pointsketch.pipelines.results.answer import Answer, RowCounts
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.results.reading import parse_answer, parse_result
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches import Coreset, Sketch
from pointsketch.transforms.rows.names import listing
from pointsketch.transforms.rows.windows import Slot


def make_plan(session: Session) -> Plan:
    """The plan, after a first pass if one is needed."""
    return plan_files(session.job, session.inputs, partial(profile, session))


def run(job: Job, inputs: InputFiles) -> list[Answer]:
    """Every answer, in order of window, key and problem."""
    with Session.open(job, inputs) as session:
        plan = make_plan(session)
        if job.save_sketch:  # a retried bundle must not start from what this job has saved
            plan = plan.with_starts_copied_to(files.join(session.scratch.folder, "start"))
        cluster_ids = ClusterIds.of(plan)
        reader = Reader(session, plan.schema, plan.screen)
        pipeline = session.runner.pipeline()
        plan.keep_specs_in(session.scratch.folder)
        outputs = session.collect("sketching", pipeline, _build(pipeline, plan, reader))
        rows = RowCounts.of(session.finish_reading(outputs["tallies"]))
        found = _in_order(plan, outputs["answers"])
        answers = cluster_ids.name_all(replace(answer, rows=rows) for answer in found)
    _tell_keys_without_a_start(plan, answers)
    return answers


def _in_order(plan: Plan, found: list[Any]) -> list[Answer]:
    """A job with neither windows nor keys has an answer even if it has no rows."""
    if not found and not (plan.job.windowed or plan.job.key_column):
        for branch in plan.branches:
            found += _records(plan, branch, (None, 0, 0), branch.likes[-1])
            if branch.saves_first_pass:
                _save(plan, branch, (None, 0, 0), branch.like.to_bytes())
    if not found:
        monitor.tell("there are no rows, so there is no result")
    found.sort(key=lambda record: record["place"])
    return list(map(_unpacked, found))


def _build(pipeline: beam.Pipeline, plan: Plan, reader: Reader) -> dict[str, beam.PCollection]:
    """One read of the input feeds the first pass of all branches that read whole files."""
    answers, tallies = [], []
    shared = None
    if not all(branch.reads_halves for branch in plan.branches):
        shared, counted = reader.read(pipeline, "Rows", report=True)
        tallies.append(counted)
    for branch in plan.branches:
        if branch.reads_halves:
            report = not tallies
            reads = [
                reader.read(pipeline, f"{branch.name} {half}", report=report, half=half)
                for half in HALVES
            ]
            passes = [batches for batches, _ in reads]
            tallies += [counted for _, counted in reads]
        else:  # reading again is cheaper than holding every row until the next pass
            passes = [shared]
            for number in range(1, len(branch.likes)):
                passes.append(reader.read(pipeline, f"{branch.name} {number}", report=False)[0])
        spill = reader.session.scratch.folder if reader.session.runner.local else None
        sketches = passes[0] | WindowSketches(plan, branch, spill)
        if branch.saves_first_pass and plan.job.save_sketch:
            sketches | f"{branch.name} save" >> beam.Map(_save_first, plan, branch, reader.session)
        for number, batches in enumerate(passes[1:], 1):
            sketches = (sketches, batches) | LaterPass(plan, branch, number)
        solve = beam.FlatMap(_solve, plan, branch, reader.session)
        answers.append(sketches | f"{branch.name} answers" >> solve)
    return {
        "answers": answers | "Answers" >> beam.Flatten(),
        "tallies": tallies | "Tallies" >> beam.Flatten(),
    }


def _save(plan: Plan, branch: Branch, slot: Slot, data: bytes) -> None:
    if path := answering.sketch_path(plan, branch, slot):
        files.write(path, data)


def _save_first(element: tuple[Slot, Any], plan: Plan, branch: Branch, session: Session) -> None:
    slot, sketch = element
    with session.scratch.reporting():
        _save(plan, branch, slot, sketch.to_bytes())


def _solve(element: tuple[Slot, Any], plan: Plan, branch: Branch, session: Session) -> list[Any]:
    slot, sketch = element
    with session.scratch.reporting():
        return list(_records(plan, branch, slot, sketch))


def _records(plan: Plan, branch: Branch, slot: Slot, sketch: Sketch[Any]) -> Iterator[Any]:
    """Each answer as plain values for the way to the launcher, with its place in the output."""
    key, start, end = slot
    data = sketch.to_bytes()
    if not branch.saves_first_pass:
        _save(plan, branch, slot, data)
    answers = answering.answers(plan, branch, slot, sketch, len(data))
    for problem, answer in zip(branch.problems, answers, strict=True):
        yield {
            "place": [start, end, key or "", plan.job.problems.index(problem)],
            "answer": answer.as_dict(),
            "coreset": None if answer.coreset is None else answer.coreset.as_dict(),
        }


def _unpacked(record: dict[str, Any]) -> Answer:
    coreset = parse_result(Coreset, record["coreset"]) if record["coreset"] else None
    return replace(parse_answer(record["answer"]), coreset=coreset)


def _tell_keys_without_a_start(plan: Plan, answers: list[Answer]) -> None:
    keys = {answer.key for answer in answers}
    if lacking := sorted(repr(key) for key in keys if plan.lacks_start(key)):
        monitor.tell(
            f"warning: --start-from has no snapshot for {listing(lacking, 12)}, so those totals "
            "start from nothing"
        )
