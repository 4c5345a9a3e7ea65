"""One HTML page that holds its results, styles and script. As a file, it may load nothing."""

import base64
import hashlib
import html
import json
from collections.abc import Mapping
from importlib import resources
from string import Template
from typing import Any

_SCRIPTS = (
    "basics.js", "axes.js", "history.js", "charts.js", "plots.js", "result.js", "listing.js",
    "section.js", "page.js",
)  # fmt: skip


def render(data: Mapping[str, Any], title: str) -> str:
    """The page for some `Contents`. With a `version` among them, it asks its server for news."""
    script = "\n".join(map(_resource, _SCRIPTS))
    return Template(_resource("page.html")).substitute(
        title=html.escape(title),
        style=_resource("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        may_fetch="'self'" if "version" in data else "'none'",
        data=json.dumps(data, separators=(",", ":")).replace("<", r"\u003c"),
    )


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")
