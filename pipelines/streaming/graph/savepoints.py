"""Telling at launch whether a Flink savepoint is this job's. Later, it would fail without end."""

import re

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.core.bounds import on_grids, with_longitude_first
from pointsketch.pipelines.streaming.core.identity import fingerprints_of
from pointsketch.sketches import InputError, Notice

_SHARD = re.compile(rb'\{"version":\d+,"keys":\{')
"""How a shard's state begins. Its job's fingerprint stands before it."""

_BLOCK_BYTES, _OVERLAP = 16_000_000, 100


def check(savepoint: str, plan: Plan) -> Plan:
    """The plan that goes on from it.

    Raises `InputError` if it is another job's, and warns if that cannot be seen from here.
    """
    path = re.sub("^file:/*", "/", savepoint).removesuffix("/_metadata")
    own = fingerprints_of(plan)
    try:
        found = next(filter(None, (_fingerprint(f, len(own[0])) for f in files.below(path))), None)
    except (OSError, InputError):
        found = None
    if found is None:
        text = f"it cannot be seen from here whether {savepoint} is this job's"
        monitor.warn(Notice("unchecked-savepoint", text, "launch from where it can be read"))
    elif plan.grows and found in fingerprints_of(earlier := on_grids(plan)):
        earlier.tell_of_grids()
    elif (swapped := with_longitude_first(plan)) and found in fingerprints_of(swapped):
        return swapped
    elif found not in own:
        raise InputError(
            f"{savepoint} is of a job with other input, columns, windows or sketches; give that "
            "job's settings, or begin a new job from its snapshots with --start-from"
        )
    return plan


def _fingerprint(path: str, size: int) -> bytes | None:
    with files.open_binary(path) as file:
        data = b""
        while block := file.read(_BLOCK_BYTES):
            data = data[-_OVERLAP:] + block
            if found := _SHARD.search(data, size):
                return data[found.start() - size : found.start()]
    return None
