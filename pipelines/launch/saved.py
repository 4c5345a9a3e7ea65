"""Answers from saved sketches, which need no pipeline."""

from collections.abc import Sequence
from typing import Any

from pointsketch.pipelines.config.settings import ReadingSettings, RoleSettings, Sketching, Windows
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.point_files import with_points
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.results.answering import answer_of
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError, Sketch


def add_up(paths: Sequence[str]) -> Sketch[Any]:
    total = files.load_sketch(paths[0])
    for path in paths[1:]:
        with naming(path):
            total += files.load_sketch(path)
    return total


def check_answers(problem: Problem, sketch: Sketch[Any], path: str) -> None:
    """Raise `InputError` if the sketch that is saved there cannot answer the problem."""
    problem.check_saved()
    if not problem.accepts(sketch):
        raise InputError(
            f"{path} is a {sketch.kind} sketch, which cannot answer this {problem.name} query"
        )
    if reason := problem.mismatch(sketch):
        raise InputError(reason)


def query(job: Job, paths: Sequence[str]) -> list[Answer]:
    """Answer from the sum of the sketches."""
    for group in ReadingSettings, RoleSettings, Windows, Sketching:
        if extra := job.given(*group.model_fields):
            raise InputError(f"{extra[0]} applies to rows, and a saved sketch holds none")
    sketch = add_up(paths)
    data = sketch.to_bytes()
    answers = []
    for problem in job.problems:
        check_answers(problem, sketch, paths[0])
        columns = problem.coordinates_of(sketch)
        result = getattr(sketch, problem.query)(**with_points(job, problem, columns).arguments)
        answers.append(answer_of(problem, result, sketch, len(data), columns))
    if job.save_sketch:
        files.write(job.save_sketch, data)
    return answers
