"""The commands on saved sketches: `merge` and `inspect`."""

import json
from typing import Any

from pointsketch.pipelines import files, monitor
from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.cli.solve import add_json, add_up
from pointsketch.pipelines.sources.formats import naming
from pointsketch.sketches import Sketch
from pointsketch.sketches.core.container import VERSION


def declare_merge(parser: Parser) -> None:
    parser.add_argument("sketches", nargs="+", metavar="SKETCH", help="a file or glob")
    parser.add_argument(
        "--subtract", nargs="+", action="extend", metavar="SKETCH", help="take these away"
    )
    parser.add_argument("--output", required=True, metavar="PATH", help="where the sum goes")
    add_json(parser)


def merge(values: dict[str, Any]) -> None:
    """add and subtract saved sketches"""
    total = add_up(_matching(values["sketches"]))
    for path in _matching(values.get("subtract", [])):
        with naming(path):
            total -= files.load_sketch(path)
    data = total.to_bytes()
    files.write(values["output"], data)
    monitor.tell(f"wrote a sketch of {total.count:,} points to {values['output']}")
    if "json" in values:
        monitor.show(json.dumps(_summary(values["output"], total, len(data))))


def declare_inspect(parser: Parser) -> None:
    parser.add_argument("sketches", nargs="+", metavar="SKETCH", help="a file or glob")
    add_json(parser)


def inspect(values: dict[str, Any]) -> None:
    """describe a saved sketch"""
    for path in _matching(values["sketches"]):
        summary = _summary(path, files.load_sketch(path), files.match(path)[path])
        if "json" in values:
            monitor.show(json.dumps(summary))
            continue
        spec = summary.pop("spec")
        plain = {name: value for name, value in spec.items() if isinstance(value, int | float)}
        for name, value in (summary | spec.get("grid", {}) | plain).items():
            if isinstance(value, list):
                value = ", ".join(map(str, value[:12])) + ", ..." * (len(value) > 12)
            monitor.show(monitor.printable(f"{name:<17}{value}"))


def _matching(patterns: list[str]) -> list[str]:
    """A sketch that is named twice counts twice."""
    return [path for pattern in patterns for path in files.expand((pattern,))]


def _summary(path: str, sketch: Sketch[Any], size: int) -> dict[str, Any]:
    described = {"path": path, "format_version": VERSION, "sketch_bytes": size} | sketch.describe()
    return described | {"columns": sketch.columns and list(sketch.columns)}
