"""What a live job knows to be missing from its input, as warnings in the results that it concerns.

Each caveat is a text, and the last stamp at which it arose. No row is from after its message's
stamp, so a window that starts later is whole. A running total keeps every caveat.
"""

from collections.abc import Mapping

from pointsketch.pipelines.connectors.messages import NEVER
from pointsketch.pipelines.formats.writers import Record
from pointsketch.transforms.rows import times

Caveats = dict[str, int]

REJECTED = (
    "some rows were turned away, as unreadable or out of bounds, so this result may lack them; "
    "the dead letters give each one's reason"
)
TOO_LATE = (
    "some rows came after their windows had closed, so earlier results lack them; see the dead "
    "letters, and --allowed-lateness"
)


def merged(*several: Mapping[str, int]) -> Caveats:
    caveats: Caveats = {}
    for own in several:
        for text, until in own.items():
            caveats[text] = max(until, caveats.get(text, NEVER))
    return caveats


def added_to(record: Record, caveats: Mapping[str, int]) -> Record:
    """A result's record with the caveats that concern it. It is then no longer `exact`."""
    start = NEVER if record["cumulative"] else times.from_iso(record["window_start"]) or 0
    texts = sorted(text for text, until in caveats.items() if start <= until)
    if not texts:
        return record
    return record | {"warnings": [*record["warnings"], *texts], "exact": False}
