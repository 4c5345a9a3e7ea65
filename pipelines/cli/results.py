"""The commands on a file of results: `assign` and `report`."""

import os
from typing import Any

from pointsketch.pipelines import files, monitor
from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.cli.solve import add_json, check_outputs
from pointsketch.pipelines.config import job as jobs
from pointsketch.pipelines.config.settings import Reading, Roles, Running
from pointsketch.pipelines.labels import Solutions
from pointsketch.pipelines.output.delivery import deliver
from pointsketch.pipelines.output.reading import read_results
from pointsketch.pipelines.report.page import render
from pointsketch.pipelines.sources.formats import naming
from pointsketch.sketches import InputError


def declare_assign(parser: Parser) -> None:
    parser.add_argument("results", metavar="RESULTS", help="a file from --output or --json")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file or glob")
    parser.add_argument(
        "--output",
        metavar="PATH",
        help="write each row with its label, as .jsonl, .csv, .parquet or .avro",
    )
    parser.add_argument(
        "--problem", metavar="NAME", help="which results to use, if there are several problems"
    )
    parser.add_argument("--cumulative", action="store_true", help="the results are running totals")
    add_json(parser)
    parser.add_model(Reading)
    parser.add_model(Roles, only=Roles.model_fields.keys() - {"position_column"})
    parser.add_model(Running)


def assign(values: dict[str, Any]) -> None:
    """label rows with their center or side, and find the exact cost"""
    from pointsketch.pipelines.batch import assign as pipeline  # Beam is slow to import

    as_json, path = values.pop("json", False), values.pop("results")
    with naming(path):
        solutions = Solutions.choose(
            read_results(path), values.pop("problem", None), values.pop("cumulative", False)
        )
    if any(name.startswith(jobs.PUBSUB) for name in [*values["inputs"], values.get("output", "")]):
        raise InputError("assign reads and writes files")
    job = jobs.build(values, [])
    sizes = files.expand(job.inputs)
    check_outputs(job, sizes | {files.absolute(path): 0})
    deliver(pipeline.run(job, sizes, solutions), None, as_json)


def declare_report(parser: Parser) -> None:
    parser.add_argument("results", metavar="RESULTS", help="a file from --output or --json")
    parser.add_argument(
        "--output", metavar="PATH", default="report.html", help="default: report.html"
    )


def report(values: dict[str, Any]) -> None:
    """write results as one self-contained HTML page"""
    path, output = values["results"], values["output"]
    if os.path.realpath(path) == os.path.realpath(output):
        raise InputError(f"{output} holds the results, and would be overwritten")
    if not (records := read_results(path)):
        raise InputError(f"{path} holds no results")
    files.write(output, render(records, os.path.basename(path)).encode())
    monitor.tell(f"wrote {output}")
