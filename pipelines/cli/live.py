"""The commands that prepare a live job: `init` and `publish`."""

import json
import os
from functools import partial
from typing import Any

from pointsketch.pipelines import files, monitor
from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.config import job as jobs
from pointsketch.pipelines.config.model import Model, option
from pointsketch.pipelines.config.settings import Reading, Roles, Sketching, Windows
from pointsketch.pipelines.plan import make_plan
from pointsketch.pipelines.problems import PROBLEMS
from pointsketch.pipelines.streaming import client
from pointsketch.pipelines.streaming.publish import replay
from pointsketch.sketches import Grid, InputError

_ONLY_FILES = "encoding", "delimiter", "header", "decimal"
_STARTERS = {"k": 10, "opening_cost": 1.0}


class _Pace(Model):
    """Messages"""

    rows_per_message: int = option(1000, "N", "default: 1000", ge=1)
    rate: float | None = option(None, "N", "rows a second; default: as fast as possible", gt=0)


def declare_publish(parser: Parser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file or glob")
    parser.add_argument(
        "--output", required=True, metavar="TOPIC", help="pubsub://projects/P/topics/T"
    )
    parser.add_model(_Pace)
    parser.add_model(Reading, only=("format", *_ONLY_FILES))


def publish(values: dict[str, Any]) -> None:
    """replay files into a Pub/Sub topic"""
    paths, topic = list(files.expand(tuple(values.pop("inputs")))), values.pop("output")
    pace = jobs.validate(
        _Pace, {name: values.pop(name) for name in _Pace.model_fields if name in values}
    )
    replay(paths, topic, jobs.validate(Reading, values), pace.rows_per_message, pace.rate)


def declare_init(parser: Parser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="SAMPLE", help="a file or glob of typical rows"
    )
    parser.add_argument("--output", metavar="JOB.toml", help="default: standard output")
    parser.add_argument(
        "--source",
        metavar="ADDRESS",
        help="the job's input, such as pubsub://projects/P/subscriptions/S; default: the sample",
    )
    parser.add_argument(
        "--problem",
        default="kmeans",
        choices=[name for name in PROBLEMS if PROBLEMS[name].on_grid],
        help="default: kmeans",
    )
    parser.add_argument("--k", type=int, metavar="K", help="the number of centers; default: 10")
    for group in Reading, Roles, Windows:
        parser.add_model(group, only=group.model_fields.keys() - {"start_from", "position_column"})
    parser.add_model(Sketching, only=("resolution", "scale", "memory", "seed"))


def init(values: dict[str, Any]) -> None:
    """write a job file, with columns and bounds, from a sample"""
    from pointsketch.pipelines.batch.job import survey  # Beam is slow to import
    from pointsketch.pipelines.batch.scratch import Scratch
    from pointsketch.pipelines.runners import Runner

    output, source, name = (
        values.pop("output", None),
        values.pop("source", None),
        values.pop("problem"),
    )
    starters = {
        key: value for key, value in _STARTERS.items() if key in PROBLEMS[name].model_fields
    }
    problem = {"name": name, **starters, **({"k": values.pop("k")} if "k" in values else {})}
    if output and files.match(output):
        raise InputError(f"{output} exists already; remove it, or choose another name")
    if (source or "").startswith(jobs.PUBSUB):
        client.resource(source, "subscriptions", "topics")
    unwindowed = {key: value for key, value in values.items() if key not in Windows.model_fields}
    job = jobs.build(unwindowed, [problem])
    sizes = files.expand(job.inputs)
    runner = Runner.choose(job, sum(sizes.values()))
    with Scratch.open(runner) as scratch:
        plan = make_plan(job, sizes, partial(survey, job, sizes, runner, scratch))
    grid = plan.branches[0].like.grid  # type: ignore[attr-defined]

    folder = os.path.dirname(files.absolute(output or "job.toml"))
    nearby = partial(_from_folder, folder)
    settings = values | {
        "inputs": [nearby(path) for path in ([files.absolute(source)] if source else job.inputs)]
    }
    settings |= {
        "columns": list(grid.columns),
        "bounds": list(zip(grid.lower, grid.upper, strict=True)),
    }
    # A sample of whole numbers says little about later rows, so it does not set the resolution.
    finest = Grid(grid.lower, grid.upper, scale=grid.scale).resolution
    settings["resolution"] = job.resolution or min(grid.resolution, finest)
    settings |= {key: getattr(job, key) for key in ("scale", "seed", "header") if key in values}
    settings |= {"dead_letter": nearby(job.dead_letter)} if job.dead_letter else {}
    settings |= {"op_column": plan.schema.op} if plan.schema.op and job.format != "debezium" else {}
    if (source or "").startswith(jobs.PUBSUB):
        dropped = (*_ONLY_FILES, *["format"] * (job.format != "debezium"))
        settings = {key: value for key, value in settings.items() if key not in dropped}
        settings |= {} if settings.keys() & {"window", "session_gap"} else {"window": "1m"}
    jobs.build(settings, [problem])
    text = "\n".join([*_toml(settings), "", "[[problem]]", *_toml(problem), ""])
    if output:
        files.write(output, text.encode())
        monitor.tell(f"wrote {output}; widen its bounds if later rows may lie further out")
    else:
        monitor.show(text.rstrip())


def _from_folder(folder: str, path: str) -> str:
    return (
        os.path.relpath(path, folder) if files.is_local(path) and files.is_local(folder) else path
    )


def _toml(values: dict[str, Any]) -> list[str]:
    """JSON's strings, numbers, booleans and arrays are TOML's too, but for the DEL character."""
    return [
        f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("\x7f", r"\u007f")
        for key, value in values.items()
    ]
