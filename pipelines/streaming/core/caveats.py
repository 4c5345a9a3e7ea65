"""What a live job knows to be amiss in its input, as notices in the results that it concerns.

No row is from after its message's stamp, so a window that starts after a caveat last arose is
whole. A running total keeps every caveat.
"""

from pointsketch.pipelines.connectors.messages import NEVER, Caveats
from pointsketch.pipelines.formats.writers import Record
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Notice
from pointsketch.sketches.toolkit import Setting, voiced
from pointsketch.transforms.rows import Tally, times

REJECTED = Notice(
    "rejected-rows",
    "some rows were turned away, as unreadable or out of bounds, so this result may lack them",
    "the dead letters give each one's reason",
)
TOO_LATE = Notice(
    "late-rows",
    "some rows came after their windows had closed, so earlier results lack them",
    "see the dead letters, and ",
    Setting("allowed_lateness"),
)


def arising(total: Tally, part: Tally, stamp: int) -> Caveats:
    """Add some new rows' tally to the total. Tells and returns the notices that they bring."""
    before = total.notices
    total += part
    own = part.notices
    arisen = [notice for notice in total.notices if notice in own or notice not in before]
    for notice in arisen:
        monitor.warn_once(notice)
    return dict.fromkeys(arisen, stamp)


def added_to(record: Record, caveats: Caveats) -> Record:
    """A result's record with the caveats that concern it. A warning makes it no longer `exact`."""
    start = NEVER if record["cumulative"] else times.from_iso(record["window_start"]) or 0
    worded = {voiced(notice, monitor.as_flag) for notice, at in caveats.items() if start <= at}
    record = dict(record)
    for notice in sorted(worded):
        texts, codes = (
            ("advice", "advice_codes") if notice.is_advice else ("warnings", "warning_codes")
        )
        record[texts] = [*record[texts], str(notice)]
        record[codes] = [*record[codes], notice.code]
        record["exact"] = record["exact"] and notice.is_advice
    return record
