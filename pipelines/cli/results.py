"""The commands on a file of results: `assign` and `report`."""

import os
from typing import Any

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.config.live import Running
from pointsketch.pipelines.config.model import flag
from pointsketch.pipelines.config.settings import ReadingSettings, RoleSettings, Sketching
from pointsketch.pipelines.config.validation import validate
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.checks import check_outputs
from pointsketch.pipelines.connectors.files import Document, InputFiles
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning.outputs import check_job_outputs
from pointsketch.pipelines.problems import QuotaOptions
from pointsketch.pipelines.report.contents import Contents
from pointsketch.pipelines.report.page import render
from pointsketch.pipelines.report.server import serve
from pointsketch.pipelines.results import delivery, given_centers
from pointsketch.pipelines.results.reading import read_answers
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError

_FOR_CENTERS = "metric", "scale"


def declare_assign(parser: Parser) -> None:
    parser.add_argument(
        "results", metavar="RESULTS", help="a file from --output or --json, or a file of centers"
    )
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file, folder or glob")
    parser.add_argument(
        "--output",
        metavar="PATH",
        help="write each row with its label, as .jsonl, .csv, .parquet or .avro",
    )
    parser.add_argument(
        "--problem",
        metavar="NAME",
        help="which results to use, if there are several problems; for a file of centers, the "
        "cost to find: kmeans (the default), kmedian or kcenter",
    )
    parser.add_argument(
        "--latest",
        action="store_true",
        help="the rows are new: label them by each key's last result, whatever their times",
    )
    parser.add_argument(
        "--cumulative",
        action="store_true",
        help="the results are running totals, and do not say so",
    )
    parser.add_json()
    parser.add_model(ReadingSettings)
    parser.add_model(RoleSettings, only=RoleSettings.model_fields.keys() - {"position_column"})
    parser.add_model(Running)
    parser.add_model(Sketching, "The distances to a file of centers", only=_FOR_CENTERS)
    parser.add_model(QuotaOptions, "What each of a file of centers must keep to")


def assign(values: dict[str, Any]) -> None:
    """label rows with their center, side or prediction, and find the exact cost"""
    from pointsketch.pipelines.batch import assign as pipeline  # Beam is slow to import
    from pointsketch.pipelines.batch.matching import Solutions

    as_json = values.pop("json", False)
    path = values.pop("results")
    problem = values.pop("problem", None)
    cumulative = values.pop("cumulative", False)
    latest = values.pop("latest", False)
    limits = {name: values.pop(name) for name in QuotaOptions.model_fields if name in values}
    if any(map(addresses.is_service, [*values["inputs"], values.get("output", "")])):
        raise InputError("assign reads and writes files")
    stated = jobs.build(values, [])
    files.use_options(stated.beam)
    inputs = InputFiles.matching(stated.inputs, stated)
    check_job_outputs(stated, [path, *inputs.paths])
    if given_centers.holds_centers(stated, path):
        quotas = validate(QuotaOptions, limits)
        found = [given_centers.answer_for(stated, inputs, path, problem or "kmeans", quotas)]
    elif extra := [*map(flag, limits), *stated.given(*_FOR_CENTERS)]:
        raise InputError(f"{extra[0]} is for a file of centers, and results have their job's")
    else:
        found = read_answers(path)
    with naming(path):
        solutions = Solutions.choose(found, problem, cumulative)
    solutions = solutions.latest() if latest else solutions
    roles = pipeline.recorded_roles(stated, inputs, solutions.all[0].answer)
    answers = pipeline.run(jobs.build(roles | values, []), inputs, solutions)
    if as_json:
        delivery.tell_warnings(answers)
    delivery.show(answers, as_json)


def declare_report(parser: Parser) -> None:
    parser.add_argument(
        "results", metavar="RESULTS", help="a file from --output, --json or diff --json"
    )
    parser.add_argument("--output", metavar="PATH", help="default: report.html")
    parser.add_argument(
        "--follow", action="store_true", help="serve the page on loopback, and keep it up to date"
    )
    parser.add_argument("--port", type=int, metavar="N", help="for --follow; default: any free one")


def report(values: dict[str, Any]) -> None:
    """write results as one self-contained HTML page, or serve it as they come"""
    path = values["results"]
    if "follow" in values:
        if "output" in values or not files.is_local(path):
            raise InputError("--follow serves the page for a local file, and takes no --output")
        serve(path, values.get("port", 0))
        return
    if "port" in values:
        raise InputError("--port needs --follow")
    output = values.get("output", "report.html")
    check_outputs([Document(output, "html")], [path])
    if not (contents := Contents.read(path)):
        raise InputError(f"{path} holds no results")
    files.write(output, render(contents.as_dict(), os.path.basename(path)).encode())
    monitor.tell(f"wrote {output}")
