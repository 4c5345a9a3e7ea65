"""The commands that solve problems: one for each problem, and `run`."""

from typing import Any

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.config.model import flag
from pointsketch.pipelines.config.settings import GROUPS
from pointsketch.pipelines.formats.writers import to_json
from pointsketch.pipelines.launch.running import run_batch, run_stream
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results import delivery, table
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.runtime import monitor
from pointsketch.transforms.toolkit import WARM_QUERIES

_COMMON = (
    "columns", "op_column", "primary_key", "key_column", "time_column", "window", "cumulative",
    "output", "json", "sketch_table",
)  # fmt: skip


def declare_problem(problem: type[Problem], parser: Parser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a file, folder or glob, - for standard input, a stream's address, or saved sketches",
    )
    parser.add_model(problem, "The problem")
    _declare_settings(parser)
    fields = problem.model_fields
    own = [
        n for n in fields if fields[n].is_required() or n in (*problem.starter_options, "epsilon")
    ]
    on_grid = ["metric"] if problem.on_grid else []
    kept = ["keep_columns", "centers"] if problem.name in WARM_QUERIES else []
    starter = "".join(f"{flag(name)} {value} " for name, value in problem.starter_options.items())
    example = f"rows.parquet {starter}--time-column t --window 1d"
    parser.shorten_help([*(own or list(fields)[:2]), *_COMMON, *on_grid, *kept], example)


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
    as_json = values.pop("json", False)
    path = values.pop("job")
    if not values.get("inputs"):
        values.pop("inputs", None)
    _execute(jobs.load(path, values), as_json)


def _declare_settings(parser: Parser) -> None:
    parser.add_json()
    for group in GROUPS:
        parser.add_model(group)
    parser.epilog = "Beam's own options, such as --runner and --direct_num_workers, pass through."


def _execute(job: Job, as_json: bool) -> None:
    prints = as_json or not job.output
    if job.streaming:
        show = _show_as_json if as_json else _show_summary
        run_stream(job, show if prints else None)
        return
    answers = run_batch(job)
    if prints:
        delivery.show(answers, as_json)
    if as_json or job.output:
        delivery.tell_warnings(answers)


def _show_as_json(answer: Answer) -> None:
    monitor.show(to_json(answer.as_dict()))


def _show_summary(answer: Answer) -> None:
    monitor.show("\n".join(table.summary(answer)))
