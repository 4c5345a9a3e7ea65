"""Values that people write as text: durations, sizes, bounds and lists."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BeforeValidator

from pointsketch.transforms.rows import Months
from pointsketch.transforms.rows.times import SECOND

_DURATIONS = {"ms": 1000, "s": SECOND, "m": 60 * SECOND, "min": 60 * SECOND, "h": 3600 * SECOND}
_DURATIONS |= {"d": 86_400 * SECOND, "w": 7 * 86_400 * SECOND}
_LONGEST = 36_500 * _DURATIONS["d"]
_SIZES = {
    "": 1,
    "b": 1,
    "kb": 10**3,
    "mb": 10**6,
    "gb": 10**9,
    "kib": 2**10,
    "mib": 2**20,
    "gib": 2**30,
}
_QUANTITY = r"([0-9]{1,18}(?:\.[0-9]{1,18})?) *([A-Za-z]*) *"


def duration(value: Any) -> int:
    """Microseconds.

    >>> duration("1h30m") == duration("1.5h") == 5400 * SECOND
    True
    """
    if isinstance(value, timedelta):
        value = f"{value / timedelta(milliseconds=1):f}ms"
    text = str(value).strip()
    parts = re.findall(_QUANTITY, text)
    well_formed = parts and not re.sub(_QUANTITY, "", text)
    if text != "0" and not (well_formed and all(unit in _DURATIONS for _, unit in parts)):
        raise ValueError(f"{value!r} is not a duration, such as 500ms, 30s, 10m, 1h30m, 1d or 2w")
    total = sum(Fraction(number) * _DURATIONS.get(unit, 0) for number, unit in parts)
    if total > _LONGEST or total % 1000:
        raise ValueError(f"{value!r} must be whole milliseconds, and at most 100 years")
    return int(total)


def length(value: Any) -> int | Months:
    """Microseconds, or calendar months.

    >>> length("1s"), length("3mo"), length("1y")
    (1000000, Months(count=3), Months(count=12))
    """
    if not (found := re.fullmatch(r"([0-9]{1,18}) *(mo|y)", str(value).strip())):
        return duration(value)
    count = int(found[1]) * (12 if found[2] == "y" else 1)
    if not 0 < count <= 1200:
        raise ValueError(f"{value!r} must be from one month to 100 years")
    return Months(count)


def spelt_length(value: int | Months) -> str:
    """The inverse of `length`.

    >>> spelt_length(length("1h30m")), spelt_length(length("24h")), spelt_length(length("1y"))
    ('90m', '1d', '12mo')
    """
    if isinstance(value, Months):
        return f"{value.count}mo"
    unit = max(
        (unit for unit in _DURATIONS if value % _DURATIONS[unit] == 0), key=_DURATIONS.__getitem__
    )
    return f"{value // _DURATIONS[unit]}{unit}"


def size(value: Any) -> int:
    """Bytes.

    >>> size("1.5MB"), size("2 KiB")
    (1500000, 2048)
    """
    found = re.fullmatch(_QUANTITY, str(value).strip())
    if not found or found[2].lower() not in _SIZES:
        raise ValueError(f"{value!r} is not a size, such as 500KB or 8MB")
    return int(Fraction(found[1]) * _SIZES[found[2].lower()])


def _items(value: Any) -> Any:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return value if isinstance(value, list | tuple) else [value]


def _ranges(value: Any) -> Any:
    if isinstance(value, tuple) and all(isinstance(end, int | float) for end in value):
        value = [value]  # Python's (low, high)
    ranges = [item.split(":") if isinstance(item, str) else item for item in _items(value)]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in ranges):
        raise ValueError(f"{value!r} is not LO:HI, once for all columns or once for each")
    return ranges


def _assignments(value: Any) -> Any:
    if isinstance(value, str) and not all("=" in item for item in _items(value)):
        raise ValueError(f"{value!r} is not NAME=VALUE, or several of those with commas between")
    return dict(item.split("=", 1) for item in _items(value)) if isinstance(value, str) else value


LEARNT: tuple[float, ...] = ()
"""Stands for numbers that a job is to learn from its rows."""


def numbers_or(word: str) -> BeforeValidator:
    """For one or more numbers, or for that word, which gives `LEARNT`."""

    def numbers(value: Any) -> Any:
        if value != word and not (items := _items(value)):
            raise ValueError(f"expected numbers, or {word!r}")
        return LEARNT if value == word else items

    return BeforeValidator(numbers)


Assignments = Annotated[dict[str, Any], BeforeValidator(_assignments)]
Duration = Annotated[int, BeforeValidator(duration)]
Length = Annotated[int | Months, BeforeValidator(length)]
Size = Annotated[int, BeforeValidator(size)]
Names = Annotated[tuple[str, ...], BeforeValidator(_items)]
Numbers = Annotated[tuple[float, ...], BeforeValidator(_items)]
Bounds = Annotated[tuple[tuple[float, float], ...], BeforeValidator(_ranges)]
