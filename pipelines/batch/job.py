"""Running a job over files."""

from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam

from pointsketch.pipelines.batch import solving
from pointsketch.pipelines.batch.first_pass import profile, survey
from pointsketch.pipelines.batch.read import SplitReader
from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.batch.sketching import ReadAgain, WindowSketches
from pointsketch.pipelines.batch.splits import HALVES
from pointsketch.pipelines.batch.storing import Storer
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.plan import Branch, Plan, plan_files
from pointsketch.pipelines.planning.snapshots import no_snapshot
from pointsketch.pipelines.results.answer import Answer, RowCounts, slot_of, with_notices
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches.toolkit import MORE_DELETES
from pointsketch.transforms.rows import Slot


def make_plan(session: Session) -> Plan:
    """The plan, after a first pass if one is needed."""
    return plan_files(
        session.job, session.inputs, partial(profile, session), partial(survey, session)
    )


def run(job: Job, inputs: InputFiles) -> list[Answer]:
    """Every answer, in order of window, key and problem."""
    with Session.open(job, inputs) as session:
        plan = make_plan(session)
        if job.save_sketch:  # a retried bundle must not start from what this job has saved
            plan = plan.with_starts_copied_to(files.join(session.scratch.folder, "start"))
        cluster_ids = ClusterIds.of(plan)
        reader = SplitReader(session, plan.schema, plan.screen)
        pipeline = session.runner.pipeline()
        plan.keep_specs_in(session.scratch.spill or session.scratch.folder)
        outputs = session.collect("sketching", pipeline, _build(pipeline, cluster_ids, reader))
        tally = session.finish_reading(outputs["tallies"])
        if job.sketch_table:
            Storer(plan, reader).commit(outputs)
        notices, rows = [*plan.notices, *tally.notices], RowCounts.of(tally)
        found = (with_notices(answer, notices) for answer in _in_order(plan, outputs["answers"]))
        answers = cluster_ids.name_all(replace(answer, rows=rows) for answer in found)
    _tell_keys_without_a_start(plan, answers)
    return _without_erasures(answers) if job.add_to_table else answers


def _without_erasures(answers: list[Answer]) -> list[Answer]:
    """Deletes of a table's rows have no answer by themselves, and that is no failure."""
    if slots := {slot_of(a) for a in answers if a.result.status.startswith(MORE_DELETES)}:
        monitor.tell(
            "a window in which this input deletes stored rows has no result; ask the table"
        )
    return [answer for answer in answers if slot_of(answer) not in slots]


def _in_order(plan: Plan, found: list[Any]) -> list[Answer]:
    """A job with neither windows nor keys has an answer even if it has no rows."""
    if not found and not (plan.job.windowed or plan.job.key_column):
        for branch in plan.branches:
            answers = solving.answers(plan, branch, (None, 0, 0), branch.likes[-1])
            found += solving.records(plan, branch, answers)
            if branch.saves_first_pass:
                solving.save(plan, branch, (None, 0, 0), branch.like.to_bytes())
    if not found:
        monitor.tell("there are no rows, so there is no result")
    found.sort(key=lambda record: record["place"])
    return list(map(solving.unpacked, found))


def _build(
    pipeline: beam.Pipeline, ids: ClusterIds, reader: SplitReader
) -> dict[str, beam.PCollection]:
    """One read of the input feeds the first pass of all branches that read whole files."""
    plan, session = ids.plan, reader.session
    answers, tallies, firsts = [], [], {}
    spill = session.scratch.spill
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
        sketches = firsts[branch] = passes[0] | WindowSketches(plan, branch, spill)
        if branch.saves_first_pass and plan.job.save_sketch:
            sketches | f"{branch.name} save" >> beam.Map(_save_first, plan, branch, session)
        for number, batches in enumerate(passes[1:], 1):
            sketches = (sketches, batches) | ReadAgain(plan, branch, number)
        answers.append(sketches | f"{branch.name} answers" >> solving.Solve(ids, branch, session))
    outputs = {
        "answers": answers | "Answers" >> beam.Flatten(),
        "tallies": tallies | "Tallies" >> beam.Flatten(),
    }
    if plan.job.sketch_table and shared is not None:
        outputs |= Storer(plan, reader).outputs(shared, firsts)
    return outputs


def _save_first(element: tuple[Slot, Any], plan: Plan, branch: Branch, session: Session) -> None:
    slot, sketch = element
    with session.scratch.reporting():
        solving.save(plan, branch, slot, sketch.to_bytes())


def _tell_keys_without_a_start(plan: Plan, answers: list[Answer]) -> None:
    keys = {answer.key for answer in answers}
    if lacking := sorted(repr(key) for key in keys if plan.lacks_start(key)):
        monitor.warn(no_snapshot(lacking))
