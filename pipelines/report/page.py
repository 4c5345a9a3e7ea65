"""One HTML page that holds its results, styles and script. As a file, it may load nothing."""

import base64
import hashlib
import html
import json
from collections.abc import Iterable, Mapping
from importlib import resources
from string import Template
from typing import Any

from pointsketch.pipelines.results.answer import Answer, meaning_of, slot_of

_SHOWN = (
    "key", "window_start", "window_end", "count", "estimate", "lower", "upper", "exact", "status",
    "warnings", "sample_size", "sizes", "cluster_ids", "coefficients", "columns", "preview",
    "metric", "examples", "means", "mean_intervals",
)  # fmt: skip
_MOST_COORDINATES = 8
"""With more, a center is shown only in the projection."""
_SCRIPTS = "basics.js", "charts.js", "clusters.js", "page.js"


class PageData:
    """What the page shows. Of a stream's panes for one window, that is the last."""

    def __init__(self, answers: Iterable[Answer] = ()) -> None:
        self._sections: dict[str, dict[str, Any]] = {}
        self._rows: dict[str, int] | None = None
        for answer in answers:
            self.add(answer)

    def add(self, answer: Answer) -> None:
        name = _heading(answer)
        if name not in self._sections:
            self._sections[name] = {"name": name, "meaning": meaning_of(answer), "results": {}}
        key, start, end = slot_of(answer)
        record = answer.as_dict()
        shown = {field: record.get(field) for field in _SHOWN}
        if len(answer.scale or ()) <= _MOST_COORDINATES:
            shown["centers"] = record["centers"]
        elif not record["coefficients"]:
            shown["columns"] = None
        shown["timezone"] = answer.roles.get("timezone")
        self._sections[name]["results"][end, start, key or ""] = shown
        self._rows = record["rows"] or self._rows

    def as_dict(self) -> dict[str, Any]:
        sections = [
            section | {"results": [section["results"][at] for at in sorted(section["results"])]}
            for section in self._sections.values()
        ]
        return {"problems": sections, "rows": self._rows}


def render(data: Mapping[str, Any], title: str) -> str:
    """The page for some `PageData`. With a `version` among them, it asks its server for news."""
    script = "\n".join(map(_resource, _SCRIPTS))
    return Template(_resource("page.html")).substitute(
        title=html.escape(title),
        style=_resource("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        may_fetch="'self'" if "version" in data else "'none'",
        data=json.dumps(data, separators=(",", ":")).replace("<", r"\u003c"),
    )


def _heading(answer: Answer) -> str:
    options = ", ".join(f"{name} = {value}" for name, value in answer.options.items())
    return f"{answer.problem} ({options})" if options else answer.problem


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")
