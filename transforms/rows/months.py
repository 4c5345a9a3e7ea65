"""Calendar months, numbered from January 1970."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from pointsketch.transforms.rows import times

SHORTEST, LONGEST = (days * 86_400 * times.SECOND for days in (28, 31))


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
