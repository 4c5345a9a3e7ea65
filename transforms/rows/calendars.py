"""Calendar months, numbered from January 1970, and a time zone's clock.

Moments and readings of the clock are both microseconds since 1970.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from pointsketch.transforms.rows import times
from pointsketch.transforms.rows.times import SECOND

SHORTEST_MONTH, LONGEST_MONTH = (days * 86_400 * times.SECOND for days in (28, 31))


@dataclass(frozen=True)
class Months:
    """A length of time in calendar months."""

    count: int


@dataclass(frozen=True)
class Calendar:
    """Months on a zone's clock, each of which begins `delay` microseconds after its usual time."""

    zone: str | None = None
    delay: int = 0

    def start_of(self, month: int) -> int:
        years, month_of_year = divmod(month, 12)
        usual = datetime(1970 + years, month_of_year + 1, 1)
        return times.from_datetime(usual + timedelta(microseconds=self.delay), self._clock)

    def month_at(self, moment: int) -> int:
        shown = times.to_datetime(moment).astimezone(self._clock)
        month = 12 * (shown.year - 1970) + shown.month - 1
        return month if self.start_of(month) <= moment else month - 1

    @property
    def _clock(self) -> tzinfo:
        return ZoneInfo(self.zone) if self.zone else UTC


_HOUR = 3600 * SECOND
_DAY = 24 * _HOUR
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True)
class Zone:
    name: str
    origin: int = 0
    """The reading from which multiples of a step are counted."""

    def offset(self, moment: int) -> int:
        """How far the clock is ahead of UTC at a moment."""
        local = times.to_datetime(moment).astimezone(ZoneInfo(self.name))
        return (local.utcoffset() or timedelta()) // _MICROSECOND

    def slice_at(self, moment: int, step: int) -> tuple[int, int]:
        """From the last moment at which the clock showed a multiple of `step`, to the next.

        So a day may have 23 or 25 hours, and an hour that the clock repeats is two slices.
        """
        return _slice_at(self, moment, step)

    def shows_multiple(self, boundary: int, period: int) -> bool:
        """Whether the clock shows a multiple of `period` then, or jumps forward from one."""
        before, after = self.offset(boundary - 1), self.offset(boundary)
        if (boundary + after - self.origin) % period == 0:
            shown = times.to_datetime(boundary).astimezone(ZoneInfo(self.name))
            return period <= _HOUR or not shown.fold  # a day does not begin twice
        if self.origin:  # which may lie within the skipped hour, and not at its start
            before = self.offset(boundary - _HOUR)
        return after > before and (boundary + before - self.origin) % period == 0


@lru_cache(maxsize=100_000)
def _slice_at(zone: Zone, moment: int, step: int) -> tuple[int, int]:
    reach = 2 * step + _DAY
    offsets = {zone.offset(moment + away) for away in (-reach, -step, 0, step, reach)}
    candidates = {
        ((moment + offset - zone.origin) // step + steps) * step - offset + zone.origin
        for offset in offsets
        for steps in range(-2, 4)
    }
    boundaries = [at for at in candidates if zone.shows_multiple(at, step)]
    return max(at for at in boundaries if at <= moment), min(at for at in boundaries if at > moment)
