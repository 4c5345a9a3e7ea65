"""Event-time windows, as unions of slices.

A row is sketched once, into its slice. A window's sketch is the sum of its slices' sketches,
whether windows are fixed, sliding, cumulative or sessions.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pointsketch.sketches.toolkit import Ints
from pointsketch.transforms.rows.batch import KEY, TIME, Batch
from pointsketch.transforms.rows.calendars import LONGEST_MONTH, Calendar, Zone

Interval = tuple[int, int]
"""From a start up to an end, in microseconds."""

Slot = tuple[str | None, int, int]
"""A key and an interval, which is (0, 0) if there are no windows."""


@dataclass(frozen=True)
class Windowing:
    size: int = 0
    period: int = 0
    gap: int = 0
    cumulative: bool = False
    zone: Zone | None = None
    offset: int = 0
    """How long after its usual time each window starts. A `zone` has this as its origin."""
    calendar: Calendar | None = None
    """If windows are months. Each month then counts as the longest in the other fields."""

    @property
    def slides(self) -> bool:
        return self.period != self.size

    def cut(self, batch: Batch) -> Iterator[tuple[Slot, Batch]]:
        """The rows of each key and slice. A session's slice is a run of rows with no long pause."""
        if not len(batch):
            return
        if not (self.size or self.gap or KEY in batch.arrays):
            yield (None, 0, 0), batch
            return
        zeros = np.zeros(len(batch), np.int64)
        keys = batch.arrays.get(KEY, zeros)
        starts = self._slice_starts(batch.arrays[TIME]) if self.size or self.gap else zeros
        # NumPy sorts keys of one or two bytes by radix, several times as fast.
        order = np.lexsort((starts, keys.astype(np.min_scalar_type(len(batch.key_names)))))
        keys, starts = keys[order], starts[order]
        breaks = np.flatnonzero((np.diff(keys) != 0) | (np.diff(starts) >= max(self.gap, 1))) + 1
        rows = batch.for_one_key()
        for first, stop in zip([0, *breaks], [*breaks, len(order)], strict=True):
            key = batch.key_names[keys[first]] if KEY in batch.arrays else None
            start = int(starts[first])
            end = self.slice_at(start)[1] if self.size else int(starts[stop - 1]) + self.gap
            slot = key, start, end
            yield slot, rows[order[first:stop]] if len(breaks) else rows

    def slice_at(self, moment: int) -> Interval:
        """The slice that holds a moment, unless windows are sessions."""
        if self.calendar:
            step = self._step // LONGEST_MONTH
            return self._months(self.calendar, self._month_at(self.calendar, moment, step), step)
        if self.zone:
            return self.zone.slice_at(moment, self._step)
        start = moment - (moment - self.offset) % self._step
        return start, start + self._step

    @property
    def _step(self) -> int:
        return math.gcd(self.size, self.period)

    def _month_at(self, calendar: Calendar, moment: int, step: int) -> int:
        """The first month of the run of `step` months that holds a moment."""
        month = calendar.month_at(moment)
        return month - (month - self.offset // LONGEST_MONTH) % step

    @staticmethod
    def _months(calendar: Calendar, first: int, count: int) -> Interval:
        return calendar.start_of(first), calendar.start_of(first + count)

    def _slice_starts(self, moments: Ints) -> Ints:
        if not (self.zone or self.calendar):
            return moments if self.gap else moments - (moments - self.offset) % self._step
        ordered, starts, done = np.sort(moments), [], 0
        while done < len(ordered):
            start, end = self.slice_at(int(ordered[done]))
            starts.append(start)
            done = int(np.searchsorted(ordered, end))
        return np.array(starts)[np.searchsorted(starts, moments, side="right") - 1]

    def windows_of(self, start: int, end: int) -> list[Interval]:
        """The windows that begin with a slice in them. A session's may later join others."""
        if not self.slides:
            return [(start, end)]
        if calendar := self.calendar:
            size, period = self.size // LONGEST_MONTH, self.period // LONGEST_MONTH
            latest, month = self._month_at(calendar, start, period), calendar.month_at(start)
            return [self._months(calendar, at, size) for at in range(latest, month - size, -period)]
        if self.zone:
            return self._local_windows_of(self.zone, start, end)
        latest = start - (start - self.offset) % self.period
        return [(at, at + self.size) for at in range(latest, start - self.size, -self.period)]

    def _local_windows_of(self, zone: Zone, start: int, end: int) -> list[Interval]:
        """A window is a fixed number of slices, from a multiple of the period on the clock."""
        slices = self.size // self._step
        boundaries = deque([start, end])
        for _ in range(slices - 1):
            boundaries.appendleft(self.slice_at(boundaries[0] - 1)[0])
            boundaries.append(self.slice_at(boundaries[-1])[1])
        windows = zip(boundaries, list(boundaries)[slices:], strict=False)
        return [window for window in windows if zone.shows_multiple(window[0], self.period)]

    def holds(self, window: Interval, start: int) -> bool:
        """Whether the slice that begins at `start` is a part of `window`."""
        return window[0] == window[1] or (
            start < window[1] and (self.cumulative or start >= window[0])
        )


def sessions(slices: Iterable[Interval]) -> list[Interval]:
    """Overlapping intervals joined, in order."""
    joined: list[Interval] = []
    for start, end in sorted(slices):
        if joined and start < joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return joined
