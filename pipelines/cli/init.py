"""The command that writes a job file from a sample."""

import json
import os
from typing import TYPE_CHECKING, Any

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.config.live import Connecting
from pointsketch.pipelines.config.settings import (
    ENVELOPES,
    ONLY_FOR_FILES,
    ReadingSettings,
    RoleSettings,
    Sketching,
    Windows,
)
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.checks import check_outputs
from pointsketch.pipelines.connectors.files import Document, InputFiles
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.problems import PROBLEMS
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches import Grid, GuidedKCenterSketch, InputError

if TYPE_CHECKING:
    from pointsketch.pipelines.planning.plan import Plan


def declare_init(parser: Parser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="SAMPLE", help="a file or glob of typical rows"
    )
    parser.add_argument("--output", metavar="JOB.toml", help="default: standard output")
    parser.add_argument(
        "--source",
        metavar="ADDRESS",
        help="the job's input, such as kafka://HOST:PORT/TOPIC; default: the sample",
    )
    parser.add_argument(
        "--problem",
        default="kmeans",
        choices=[name for name in PROBLEMS if PROBLEMS[name].on_grid],
        help="default: kmeans",
    )
    parser.add_argument("--k", type=int, metavar="K", help="the number of centers; default: 10")
    for group in ReadingSettings, RoleSettings, Windows, Connecting:
        parser.add_model(
            group, only=group.model_fields.keys() - {"start_from", "ids_from", "position_column"}
        )
    parser.add_model(Sketching, only=Sketching.model_fields.keys() - {"bounds", "like", "fanout"})


def init(values: dict[str, Any]) -> None:
    """write a job file, with columns and any bounds, from a sample"""
    output = values.pop("output", None)
    source = values.pop("source", None)
    name = values.pop("problem")
    problem = {"name": name, **PROBLEMS[name].starter_options}
    if "k" in values:
        problem["k"] = values.pop("k")
    if output:
        if files.match(output):
            raise InputError(f"{output} exists already; remove it, or choose another name")
        check_outputs([Document(output, "toml")], [])
    live = source is not None and addresses.is_service(source)

    plan = _plan_of_sample(values, problem)
    folder = os.path.dirname(files.absolute(output or "job.toml"))
    inputs = [files.absolute(source)] if source else plan.job.inputs
    settings = values | {"inputs": [_from_folder(folder, path) for path in inputs]}
    settings |= _found_settings(plan, values)
    if guide := _guide_of(plan):
        settings["guide"] = _from_folder(folder, guide)
    for name in values.keys() & {"dead_letter", "kafka_config"}:
        settings[name] = _from_folder(folder, getattr(plan.job, name))
    if live:
        settings = _for_a_stream(settings)
    job = jobs.build(settings, [problem])  # which checks them
    if live:
        addresses.feed(source, job)  # which checks the address's form

    text = "\n".join([*_toml(settings), "", "[[problem]]", *_toml(problem), ""])
    if output:
        files.write(output, text.encode())
        advice = "; widen its bounds if later rows may lie further out"
        monitor.tell(f"wrote {output}{advice if 'bounds' in settings else ''}")
    else:
        monitor.show(text.rstrip())


def _plan_of_sample(values: dict[str, Any], problem: dict[str, Any]) -> "Plan":
    from pointsketch.pipelines.batch.job import make_plan  # Beam is slow to import
    from pointsketch.pipelines.batch.session import Session

    unwindowed = {key: value for key, value in values.items() if key not in Windows.model_fields}
    job = jobs.build(unwindowed, [problem])
    with Session.open(job, InputFiles.matching(job.inputs, job)) as session:
        return make_plan(session)


def _found_settings(plan: "Plan", given: dict[str, Any]) -> dict[str, Any]:
    """What the sample shows, and the flags whose text is not their value in a job file."""
    job = plan.job
    found: dict[str, Any] = {"columns": list(plan.schema.coordinates)}
    found |= {} if plan.grows else _grid_settings(plan)
    found |= {
        key: getattr(job, key) for key in ("scale", "seed", "header", "resolution") if key in given
    }
    found |= {key: value for key in ("missing", "weight_step") if (value := getattr(job, key))}
    if plan.schema.op and not job.envelopes:
        found["op_column"] = plan.schema.op
    return found


def _grid_settings(plan: "Plan") -> dict[str, Any]:
    job, grid = plan.job, plan.branches[0].like.grid  # type: ignore[attr-defined]
    found: dict[str, Any] = {}
    if job.metric == "euclidean":  # the others need no bounds
        found["bounds"] = list(zip(grid.lower, grid.upper, strict=True))
    # A sample of whole numbers says little about later rows, so it does not set the resolution.
    finest = Grid(grid.lower, grid.upper, scale=grid.scale, metric=grid.metric).resolution
    found["resolution"] = min(grid.resolution, finest)
    memory = job.problems[0].sizing.memory(grid)
    if memory and job.memory is None and not _guide_of(plan):
        found["memory"] = f"{memory // 10**6}MB"
    return found


def _guide_of(plan: "Plan") -> str | None:
    """The sample itself, if the first pass fitted a guide that is fixed."""
    is_guided = isinstance(plan.branches[0].like, GuidedKCenterSketch)
    return plan.job.guide or (plan.job.inputs[0] if is_guided else None)


def _for_a_stream(settings: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in settings.items() if key not in ONLY_FOR_FILES}
    if kept.get("format") not in ENVELOPES:
        kept.pop("format", None)
    if not kept.keys() & {"window", "session_gap"}:
        kept["window"] = "1m"
    return kept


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
