"""Answers from a table of sketches, which need no pipeline."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

from pointsketch.pipelines.config.settings import ReadingSettings, RoleSettings, Sketching
from pointsketch.pipelines.config.sketch_tables import Storing
from pointsketch.pipelines.launch import saved
from pointsketch.pipelines.planning import outputs
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.point_files import with_points
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results import answering
from pointsketch.pipelines.results.answer import Answer, slot_of
from pointsketch.pipelines.results.cluster_ids import earlier_trackers
from pointsketch.pipelines.results.comparing import RecentWindows
from pointsketch.pipelines.results.tracking import AnswerTracker, label_of
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import reading, specs
from pointsketch.pipelines.storage.table.commits import Spool
from pointsketch.pipelines.storage.table.ranges import spelt
from pointsketch.pipelines.storage.table.reading import KeyTotals, Question, Selection
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import warned
from pointsketch.transforms.rows import Interval, Slot, Windowing

_APPLY = {"key_column", "timezone"}
"""These settings of rows mean something for a table too."""


def query(job: Job) -> list[Answer]:
    """An answer for each problem, over the whole range or for each window and key of it."""
    if len(job.inputs) > 1:
        raise InputError("a table of sketches is a job's only input")
    for group in ReadingSettings, RoleSettings, Sketching, Storing:
        if extra := job.given(*(group.model_fields.keys() - _APPLY)):
            raise InputError(f"{extra[0]} applies to rows, and a table of sketches holds none")
    if extra := job.given("session_gap", "start_from"):
        raise InputError(f"{extra[0]} does not apply to a table of sketches")
    answers = []
    for problem in job.problems:
        name = _stored_name(job.inputs[0], problem)
        question = Question(job.inputs[0], name, job.during, job.keys, job.timezone)
        with reading.fetched(question) as (selection, spool):
            answers += _answers(job, problem, question, selection, spool)
    return sorted(answers, key=lambda answer: (*slot_of(answer)[1:], answer.key or ""))


def _stored_name(folder: str, problem: Problem) -> str:
    """The problem's own sketches, or else another's that answer it."""
    stored = specs.by_problem(folder)
    name = min(stored, key=lambda name: (not problem.accepts(stored[name]), name != problem.name))
    saved.check_answers(problem, stored[name], folder)
    return name


def _answers(
    job: Job, problem: Problem, question: Question, selection: Selection, spool: Spool
) -> list[Answer]:
    if selection.timezone and not job.timezone:
        job = job.model_copy(update={"timezone": selection.timezone})
    earlier, label = earlier_trackers(job) or {}, label_of(problem, job.problems)
    answers: list[Answer] = []
    if job.windowed:  # a window that has no rows has no result to carry this
        for gap in selection.doubts.about_gaps(selection.span):
            monitor.warn(gap)
    for slot, sketch in _sums(job, selection, spool):
        if not answers or answers[-1].key != slot[0]:
            recent = RecentWindows(job)
            asked = replace(question, keys=slot[0]) if job.key_column else question
            recent.recall(asked, slot[1])
        trackers = earlier.setdefault(slot[0], {})
        tracker = trackers.setdefault(label, AnswerTracker())
        data = sketch.to_bytes()
        if path := outputs.sketch_path(job, problem.name, slot, len(job.problems)):
            files.write(path, data)
        if not answers:  # the first sketch tells the columns
            arguments = with_points(job, problem, problem.coordinates_of(sketch)).arguments
        start = answering.warm_start(job, problem, trackers, slot)
        result = getattr(sketch, problem.query)(**arguments, **start)
        keys = [slot[0]] if job.key_column else None
        result = warned(result, selection.doubts.about(_span_of(job, slot, selection.span), keys))
        answer = answering.answer_of(
            problem, result, sketch, len(data), problem.coordinates_of(sketch)
        )
        answer = answering.placed(answer, job, slot, sketch)
        (answer,) = recent.compared([answer], slot[1:], sketch)
        answers.append(tracker.named(answer) if job.windowed or job.ids_from else answer)
        tracker.keep()
    return answers


def _span_of(job: Job, slot: Slot, asked: Interval) -> Interval:
    """The time whose rows a result should hold."""
    if not job.windowed:
        return asked
    return asked[0] if job.cumulative else max(asked[0], slot[1]), min(asked[1], slot[2])


def _sums(job: Job, selection: Selection, spool: Spool) -> Iterator[tuple[Slot, Sketch[Any]]]:
    """Key by key and window by window, so that few sketches are held at a time."""
    windowing = job.windowing

    def place(row: Row) -> Slot:
        return row.key if job.key_column else None, *_slice_of(row, windowing)

    rows = sorted(spool.rows, key=lambda row: _sortable(place(row)))
    if not rows and not (job.windowed or job.key_column):
        yield (None, 0, 0), selection.guides.like.empty()
    by_slice = groupby(((row, spool.data(row)) for row in rows), lambda stored: place(stored[0]))
    slices = ((slot, KeyTotals(selection.guides, own)) for slot, own in by_slice)
    for key, own in groupby(slices, lambda each: each[0][0]):
        for window, sketch in _windows(windowing, ((slot[1:], sketch) for slot, sketch in own)):
            yield (key, *window), sketch.total()


def _sortable(slot: Slot) -> tuple[str, int]:
    return slot[0] or "", slot[1]


def _slice_of(row: Row, windowing: Windowing) -> Interval:
    if not windowing.size:
        return 0, 0
    found = windowing.slice_at(row.start)
    if row.end > found[1]:
        raise InputError(
            f"the window {spelt(found)} cuts through the stored window "
            f"{spelt(row.window)}; give a --window made of whole stored ones"
        )
    return found


def _windows(
    windowing: Windowing, slices: Iterator[tuple[Interval, KeyTotals]]
) -> Iterator[tuple[Interval, KeyTotals]]:
    """One key's windows, from its slices in order."""
    if windowing.slides:
        yield from _sliding(windowing, slices)
        return
    total = None
    for interval, sketch in slices:
        total = total.__iadd__(sketch) if total is not None and windowing.cumulative else sketch
        yield interval, total


def _sliding(
    windowing: Windowing, slices: Iterator[tuple[Interval, KeyTotals]]
) -> Iterator[tuple[Interval, KeyTotals]]:
    sums: dict[Interval, KeyTotals] = {}
    for interval, sketch in slices:
        for window in sorted(sums):
            if window[1] <= interval[0]:
                yield window, sums.pop(window)
        for window in windowing.windows_of(*interval):
            sums.setdefault(window, sketch.empty()).__iadd__(sketch)
    yield from sorted(sums.items(), key=lambda each: each[0])
