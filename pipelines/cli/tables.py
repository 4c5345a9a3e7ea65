"""The commands that keep a table of sketches: `compact` and `drop`."""

import json
from typing import Any

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.cli.saved import add_problem
from pointsketch.pipelines.config.sketch_tables import Selecting
from pointsketch.pipelines.config.validation import validate
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table.table import SketchTable


def declare_compact(parser: Parser) -> None:
    parser.add_argument("table", metavar="TABLE", help="the folder of a table of sketches")
    parser.add_json()


def compact(values: dict[str, Any]) -> None:
    """rewrite a table of sketches without what was replaced or erased"""
    table = _table(values)
    table.compact()
    size = sum(files.below(table.folder).values())
    monitor.tell(f"{values['table']} now takes {size:,} bytes")
    if "json" in values:
        monitor.show(json.dumps({"path": table.folder, "table_bytes": size}))


def declare_drop(parser: Parser) -> None:
    declare_compact(parser)
    parser.add_model(Selecting, "What to remove")
    add_problem(parser)


def drop(values: dict[str, Any]) -> None:
    """remove a range or some keys from a table of sketches"""
    chosen = validate(Selecting, {n: values[n] for n in Selecting.model_fields if n in values})
    table = _table(values)
    count = table.drop(chosen.during, chosen.keys)
    monitor.tell(f"dropped {count:,} {'sketch' if count == 1 else 'sketches'}")
    if "json" in values:
        monitor.show(json.dumps({"path": table.folder, "dropped": count}))


def _table(values: dict[str, Any]) -> SketchTable:
    files.use_options(values.get("beam", {}))
    return SketchTable(values["table"], values.get("problem"))
