"""Comparing a window with the time before it."""

import math
from collections.abc import Iterable
from typing import Any

from pointsketch.sketches import Changes, Sketch, diff
from pointsketch.sketches.toolkit import fixed_part, space_of, without_guide
from pointsketch.transforms.rows import Interval


def is_within(window: Interval, span: int, moment: int) -> bool:
    """Whether most of it is no more than `span` before that moment.

    Its middle decides, since a day may have 25 hours, and a month has no one length.
    """
    return sum(window) // 2 >= moment - span


def windows_before(moment: int, span: int, known: Iterable[Interval]) -> list[Interval]:
    """Those that make up the `span` before a moment, in order. No two of them overlap.

    >>> windows_before(6, 4, [(start, start + 2) for start in range(8)])
    [(2, 4), (4, 6)]
    """
    chosen: list[Interval] = []
    for window in sorted(known, reverse=True):
        if window[1] <= (chosen[-1][0] if chosen else moment) and is_within(window, span, moment):
            chosen.append(window)
    return chosen[::-1]


def changes_since(earlier: Iterable[Sketch[Any]], sketch: Sketch[Any]) -> Changes:
    """Against their sum, whose guide does not grow, so that it loses none of its whole rows.

    Where there was nothing before, nothing counts as new.
    """
    before = fixed_part(without_guide(sketch))
    for each in earlier:
        before += each
    if not before.count:
        step = getattr(space_of(sketch), "weight_step", None) or 1
        return Changes(count_before=0, count_after=math.ceil(round(sketch.count * step, 9)))
    return diff(before, sketch)
