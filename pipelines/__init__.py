"""Jobs over files and streams, as a command and as a function.

The names exported here are the public interface; the modules below are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pointsketch.pipelines.batch.read_rows import ReadRows
    from pointsketch.pipelines.batch.sketch_table import ReadSketchTable, WriteSketchTable
    from pointsketch.pipelines.cli.main import main
    from pointsketch.pipelines.launch.running import run
    from pointsketch.pipelines.problems import Problem, Setup, register
    from pointsketch.pipelines.results.answer import Answer
    from pointsketch.pipelines.results.reading import read_answers
    from pointsketch.pipelines.storage.table.table import Rollup, SketchTable

__all__ = [
    "Answer",
    "Problem",
    "ReadRows",
    "ReadSketchTable",
    "Rollup",
    "Setup",
    "SketchTable",
    "WriteSketchTable",
    "main",
    "read_answers",
    "register",
    "run",
]

_HOMES = {
    "Answer": "results.answer",
    "Problem": "problems",
    "ReadRows": "batch.read_rows",
    "ReadSketchTable": "batch.sketch_table",
    "Rollup": "storage.table.table",
    "Setup": "problems",
    "SketchTable": "storage.table.table",
    "WriteSketchTable": "batch.sketch_table",
    "main": "cli.main",
    "read_answers": "results.reading",
    "register": "problems",
    "run": "launch.running",
}


def __getattr__(name: str) -> Any:
    """Import a name when it is first used, so that the command can set its process up first."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]
