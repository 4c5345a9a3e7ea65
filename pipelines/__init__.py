"""Jobs over files and streams, as a command and as a function.

The names exported here are the public interface; the modules below are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pointsketch.pipelines.batch.read_rows import ReadRows
    from pointsketch.pipelines.cli.main import main
    from pointsketch.pipelines.launch.running import run
    from pointsketch.pipelines.problems import Problem, Setup, register
    from pointsketch.pipelines.results.answer import Answer

__all__ = ["Answer", "Problem", "ReadRows", "Setup", "main", "register", "run"]

_HOMES = {
    "Answer": "results.answer",
    "Problem": "problems",
    "ReadRows": "batch.read_rows",
    "Setup": "problems",
    "main": "cli.main",
    "register": "problems",
    "run": "launch.running",
}


def __getattr__(name: str) -> Any:
    """Import a name when it is first used, so that the command can set its process up first."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]
