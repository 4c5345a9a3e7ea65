"""The commands on saved sketches: `merge` and `inspect`."""

import json
from collections.abc import Iterator
from typing import Any

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.config.sketch_tables import Selecting
from pointsketch.pipelines.config.validation import validate
from pointsketch.pipelines.connectors.checks import check_outputs
from pointsketch.pipelines.connectors.files import Document, InputFiles
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.launch.saved import add_up
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import contents, specs
from pointsketch.pipelines.storage.table.table import Rollup, SketchTable
from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import SKETCH_FORMAT
from pointsketch.transforms.rows import listing

_SQLITE = b"SQLite format 3\0"


def declare_merge(parser: Parser) -> None:
    parser.add_argument(
        "sketches", nargs="+", metavar="SKETCH", help="a file or glob, or a table of sketches"
    )
    parser.add_argument(
        "--subtract", nargs="+", action="extend", metavar="SKETCH", help="take these away"
    )
    parser.add_argument("--output", required=True, metavar="PATH", help="where the sum goes")
    parser.add_json()
    parser.add_model(Selecting)
    add_problem(parser)


def add_problem(parser: Parser) -> None:
    parser.add_argument("--problem", metavar="NAME", help="whose sketches, if a table has several")


def total_in(folder: str, during: str | None, values: dict[str, Any], grown: bool = True) -> Rollup:
    """The sum of a range of a table, for the --keys and the --problem among the flags."""
    chosen = validate(Selecting, {name: values[name] for name in ["keys"] if name in values})
    return SketchTable(folder, values.get("problem"))._total(during, chosen.keys, grown)


def merge(values: dict[str, Any]) -> None:
    """add and subtract saved sketches"""
    subtracted = _matching(values.get("subtract", []))
    # The sum may replace a sketch that is added, as a total does, since it holds all its points.
    check_outputs([Document(values["output"], "sketch")], subtracted)
    total = _added(values)
    for path in subtracted:
        with naming(path):
            total -= files.load_sketch(path)
    data = total.to_bytes()
    files.write(values["output"], data)
    monitor.tell(f"wrote a sketch of {total.count:,} points to {values['output']}")
    if "json" in values:
        monitor.show(json.dumps(_summary(values["output"], total, len(data))))


def _added(values: dict[str, Any]) -> Sketch[Any]:
    tables = list(filter(specs.is_table, values["sketches"]))
    if not tables and (extra := values.keys() & {*Selecting.model_fields, "problem"}):
        raise InputError(f"--{min(extra)} needs a table of sketches as the input")
    paths = _matching([pattern for pattern in values["sketches"] if pattern not in tables])
    total = add_up(paths) if paths else None
    for folder in tables:
        with naming(folder):
            rollup = total_in(folder, values.get("during"), values)
            total = rollup.sketch if total is None else total + rollup.sketch
        for warning in rollup.warnings:
            monitor.tell(f"warning: {warning}")
    assert total is not None
    return total


def declare_inspect(parser: Parser) -> None:
    parser.add_argument("sketches", nargs="+", metavar="SKETCH", help="a file or glob")
    parser.add_json()


def inspect(values: dict[str, Any]) -> None:
    """describe a saved sketch, a table of them, or a checkpoint"""
    for summary in _summaries(values["sketches"]):
        if "json" in values:
            monitor.show(json.dumps(summary))
            continue
        spec = summary.pop("spec", {})
        plain = {name: value for name, value in spec.items() if isinstance(value, int | float)}
        plain |= summary.pop("settings", {})
        for name, value in (summary | spec.get("grid", spec.get("space", {})) | plain).items():
            if isinstance(value, list):
                value = listing(list(map(str, value)), 12)
            monitor.show(monitor.printable(f"{name:<17}{value}"))


def _matching(patterns: list[str]) -> list[str]:
    """A sketch that is named twice counts twice."""
    return [path for pattern in patterns for path in InputFiles.matching([pattern]).paths]


def _summaries(patterns: list[str]) -> Iterator[dict[str, Any]]:
    for pattern in patterns:
        if specs.is_table(pattern):
            yield from contents.described(pattern)
        else:
            yield from map(_described, _matching([pattern]))


def _described(path: str) -> dict[str, Any]:
    with files.open_binary(path) as file:
        is_checkpoint = file.read(len(_SQLITE)) == _SQLITE
    if not is_checkpoint:
        return _summary(path, files.load_sketch(path), files.match(path)[path])
    from pointsketch.pipelines.streaming.local.status import describe  # Beam is slow to import

    return describe(path)


def _summary(path: str, sketch: Sketch[Any], size: int) -> dict[str, Any]:
    described = {
        "path": path,
        "format_version": SKETCH_FORMAT,
        "sketch_bytes": size,
    } | sketch.describe()
    return described | {"columns": sketch.columns and list(sketch.columns)}
