"""What must stay the same when a live job resumes from its stored state."""

import base64
import hashlib
import json
from typing import Any

from pointsketch.pipelines.config.model import flag
from pointsketch.pipelines.config.settings import ReadingSettings, RoleSettings, Windows
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import without_guide

_FIXED = {*ReadingSettings.model_fields, *RoleSettings.model_fields, *Windows.model_fields}
_FIXED -= {"dead_letter", "start_from", "ids_from", "columns", "warm_start", "compare"}
_FIXED |= {"inputs", "time_attribute", "id_attribute"}


def identity_of(plan: Plan) -> dict[str, Any]:
    """How rows are read and cut, and the sketches' specs. Queries and outputs may change."""
    settings = plan.job.model_dump(mode="json", include=_FIXED, exclude_defaults=True)
    settings["columns"] = list(plan.schema.coordinates)
    if plan.schema.own_numbers or plan.schema.own_labels:
        settings["problems' columns"] = [*plan.schema.own_numbers, *plan.schema.own_labels]
    if plan.job.start_from:
        settings["start_from"] = True
    specs = [
        base64.b64encode(without_guide(branch.like).to_bytes()).decode() for branch in plan.branches
    ]
    return {"settings": settings, "specs": specs}


def fingerprints_of(plan: Plan) -> tuple[bytes, ...]:
    """The digests by which a cluster's state is known to be this job's. The first is written.

    The other is that of the first format, which names a topic's servers too.
    """
    stated = identity_of(plan)
    lasting = stated | {"settings": _lasting(stated["settings"])}
    texts = (json.dumps(identity, sort_keys=True) for identity in (lasting, stated))
    return tuple(hashlib.sha256(text.encode()).digest() for text in texts)


def specs_of(identity: dict[str, Any]) -> list[Sketch[Any]]:
    return [Sketch.from_bytes(base64.b64decode(text)) for text in identity["specs"]]


def check_same(stored: dict[str, Any], plan: Plan) -> None:
    """Raise `InputError`, naming what differs, if the state is another job's."""
    then, now = (_lasting(each["settings"]) for each in (stored, identity_of(plan)))
    for name in sorted(then.keys() | now.keys()):
        if then.get(name) != now.get(name):
            shown = flag(name) if name in _FIXED - {"inputs"} else name.replace("_", "-")
            raise InputError(
                f"it is another job's: {shown} was {then.get(name)!r:.200}, "
                f"and is {now.get(name)!r:.200}"
            )
    specs = specs_of(stored)
    if len(specs) != len(plan.branches):
        raise InputError(
            f"it is another job's: that had {len(specs)} sketches, and this {len(plan.branches)}"
        )
    for spec, branch in zip(specs, plan.branches, strict=True):
        try:
            total = branch.like.empty()
            total += spec
        except InputError as error:
            raise InputError(f"it is another job's, with another spec: {error}") from None


def _lasting(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings without the parts of their addresses that may change."""
    return settings | {"inputs": [addresses.identity_of(each) for each in settings["inputs"]]}
