"""Running a job, for the command and for Python."""

import os
from collections.abc import Callable
from typing import Any

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.launch import rollups, saved
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning import table_settings
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.outputs import check_job_outputs
from pointsketch.pipelines.results import delivery
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError

# Beam takes a second to import, so the packages that need it are imported only when they run.


def run(job_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> list[Answer]:
    """Run a job as `pointsketch run` does, and return its answers.

    The job writes its `output` and its other files. Notes go to standard error.

    Args:
        job_file: The path of a TOML job, if there is one.
        **settings: Keys of a job file, which override the file's. `problem` is a dict with a
            problem's `name` and options, or a list of such dicts.

    Returns:
        An `Answer` for each window, key and problem, in that order. A live job with `until_idle`
        returns every pane in the order of their making. One without runs until it is interrupted,
        and keeps none, so it needs an `output`.

    Raises:
        InputError: A setting, a file or a row cannot be used. The message names the cause.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "points.csv")
        ...     _ = path.write_text("x,y\\n0,0\\n2,4\\n")
        ...     (answer,) = run(inputs=path, problem={"name": "kmeans", "k": 1})
        >>> answer.result.centers.tolist()
        [[1.0, 2.0]]
    """
    monitor.begin_job()
    job = jobs.load(None if job_file is None else os.fspath(job_file), settings)
    if not job.streaming:
        return run_batch(job)
    if not (job.until_idle or job.output):
        raise InputError("a live job needs `until_idle` to return its answers, or an `output`")
    answers: list[Answer] = []
    run_stream(job, answers.append if job.until_idle else None)
    return answers


def run_batch(job: Job) -> list[Answer]:
    """Run a job over files of rows, or over saved sketches, and write its outputs."""
    files.use_options(job.beam)
    answers = _answers_of(job)
    delivery.tell_advice(answers)
    delivery.write_outputs(job, answers)
    return answers


def _answers_of(job: Job) -> list[Answer]:
    if job.reads_table:
        check_job_outputs(job, job.inputs)
        return rollups.query(job)
    inputs = InputFiles.matching(job.inputs, job)
    if job.sketch_table and not inputs.are_sketches:
        job = table_settings.adopted(job, inputs)
    check_job_outputs(job, inputs.paths)
    if inputs.are_sketches:
        return saved.query(job, inputs.paths)
    from pointsketch.pipelines.batch import job as batch

    return batch.run(job, inputs)


def run_stream(job: Job, on_answer: Callable[[Answer], None] | None) -> None:
    """Run a live job until it is stopped. On this machine, `on_answer` hears of each answer."""
    from pointsketch.pipelines.streaming import job as streaming

    files.use_options(job.beam)
    streaming.run(job, on_answer)
