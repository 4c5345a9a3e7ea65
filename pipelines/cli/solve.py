"""The commands that solve problems: one for each problem, and `run`."""

import os
from collections.abc import Mapping
from typing import Any

from pointsketch.pipelines import files
from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.config import job as jobs
from pointsketch.pipelines.config.job import PUBSUB, Job
from pointsketch.pipelines.config.settings import GROUPS, Reading, Roles, Sketching, Windows
from pointsketch.pipelines.output import writers
from pointsketch.pipelines.output.delivery import deliver
from pointsketch.pipelines.output.records import Record, record_of
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.sources.formats import format_of, naming
from pointsketch.pipelines.streaming import client
from pointsketch.sketches import InputError, Sketch


def add_json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON Lines in place of a table")


def declare_problem(problem: type[Problem], parser: Parser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a file or glob, a pubsub:// address, or a saved sketch",
    )
    parser.add_model(problem, "The problem")
    _declare_settings(parser)


def solve_problem(problem: type[Problem], values: dict[str, Any]) -> None:
    as_json = values.pop("json", False)
    options = {name: values.pop(name) for name in problem.model_fields if name in values}
    _execute(jobs.build(values, [{"name": problem.name, **options}]), as_json)


def declare_run(parser: Parser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="flags given here override its keys")
    parser.add_argument(
        "inputs", nargs="*", metavar="INPUT", help="read these in place of the job's inputs"
    )
    _declare_settings(parser)


def run(values: dict[str, Any]) -> None:
    """solve several problems over one read of the input"""
    as_json, path = values.pop("json", False), values.pop("job")
    for name in values.keys() & {
        "output",
        "save_sketch",
        "dead_letter",
        "like",
        "start_from",
        "avro_schema",
    }:
        values[name] = files.absolute(values[name])
    if inputs := values.pop("inputs", None):
        values["inputs"] = list(map(files.absolute, inputs))
    _execute(jobs.load(path, values), as_json)


def check_outputs(job: Job, inputs: Mapping[str, int]) -> None:
    """Refuse, before any work is done, an output that cannot be written or would destroy data."""
    tables = [job.output, *(getattr(problem, "coreset", None) for problem in job.problems)]
    paths = list(filter(None, [*tables, job.dead_letter, job.save_sketch]))
    for path in filter(None, tables):
        client.resource(path, "topics") if path.startswith(PUBSUB) else writers.check_name(path)
    if job.save_sketch and (job.windowed or job.key_column) and os.path.isfile(job.save_sketch):
        raise InputError(f"{job.save_sketch} is a file, and several sketches need a folder")
    taken = set(map(os.path.realpath, inputs))
    for path in paths:
        if os.path.realpath(path) in taken:
            raise InputError(
                f"{path} is already an input or another output, and would be overwritten"
            )
        taken.add(os.path.realpath(path))
        if files.is_local(path):
            files.check_writable(path, folder_allowed=path == job.save_sketch)


def add_up(paths: list[str]) -> Sketch[Any]:
    total = files.load_sketch(paths[0])
    for path in paths[1:]:
        with naming(path):
            total += files.load_sketch(path)
    return total


def _declare_settings(parser: Parser) -> None:
    add_json(parser)
    for group in GROUPS:
        parser.add_model(group)
    parser.epilog = "Beam's own options, such as --runner and --direct_num_workers, pass through."


def _execute(job: Job, as_json: bool) -> None:
    # Beam takes a second to import, so the modules that need it are imported only when they run.
    if job.streaming:
        from pointsketch.pipelines.streaming import job as streaming

        streaming.run(job, as_json)
        return
    sizes = files.expand(job.inputs)
    check_outputs(job, sizes)
    with naming(first := next(iter(sizes))):
        saved = format_of(first) == "sketch"
    if saved:
        records = _query(job, list(sizes))
    else:
        from pointsketch.pipelines.batch import job as batch

        records = batch.run(job, sizes)
    deliver(records, job.output, as_json)


def _query(job: Job, paths: list[str]) -> list[Record]:
    """Answer from the sum of saved sketches."""
    about_rows = (
        name for group in (Reading, Roles, Windows, Sketching) for name in group.model_fields
    )
    if extra := job.given(*about_rows):
        raise InputError(f"{extra[0]} applies to rows, and a saved sketch holds none")
    sketch, records = add_up(paths), []
    data = sketch.to_bytes()
    for problem in job.problems:
        if not problem.accepts(sketch):
            raise InputError(
                f"{paths[0]} is a {sketch.kind} sketch, which cannot answer this {problem.name} "
                "query"
            )
        columns = sketch.columns and (sketch.columns if problem.on_grid else sketch.columns[:-1])
        records.append(
            record_of(problem, (None, 0, 0), sketch, len(data), columns) | {"rows": None}
        )
    if job.save_sketch:
        files.write(job.save_sketch, data)
    return records
