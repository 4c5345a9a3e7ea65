"""One HTML page that holds its results, styles and script, and may load nothing else."""

import base64
import hashlib
import html
import json
from collections.abc import Sequence
from importlib import resources
from string import Template

from pointsketch.pipelines.output.table import MEANINGS
from pointsketch.pipelines.output.writers import Record

_SHOWN = (
    "key", "window_start", "window_end", "count", "estimate", "lower", "upper", "exact", "status",
    "sizes", "coefficients", "columns", "preview",
)  # fmt: skip


def render(records: Sequence[Record], title: str) -> str:
    """The page. Of a stream's panes for one window, it shows the last."""
    problems: dict[str, Record] = {}
    for record in records:
        options = ", ".join(f"{name} = {value}" for name, value in record["options"].items())
        name = record["problem"] + f" ({options})" * bool(options)
        problem = problems.setdefault(
            name, {"name": name, "meaning": MEANINGS[record["problem"]], "results": {}}
        )
        place = record["window_end"] or "", record["window_start"] or "", record["key"] or ""
        problem["results"][place] = {field: record[field] for field in _SHOWN}
    data = {
        "problems": [
            p | {"results": [p["results"][at] for at in sorted(p["results"])]}
            for p in problems.values()
        ],
        "rows": next((record["rows"] for record in reversed(records) if record["rows"]), None),
    }
    template, style, script = (
        resources.files(__package__).joinpath(f"page.{kind}").read_text("utf-8")
        for kind in ("html", "css", "js")
    )
    return Template(template).substitute(
        title=html.escape(title),
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", r"\u003c"),
    )
