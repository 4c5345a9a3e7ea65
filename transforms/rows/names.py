"""Finding a column by its name."""

import difflib
from collections.abc import Sequence

from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import numbered as numbered


def find(name: str, present: Sequence[str]) -> str | None:
    """The column that `name` means. Letter case and surrounding spaces matter only in a tie."""
    found = [other for other in present if other == name]
    found = found or [other for other in present if fold(other) == fold(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {name!r}; rename all but one")
    return found[0] if found else None


def require(name: str, present: Sequence[str]) -> str:
    if (found := find(name, present)) is None:
        close = difflib.get_close_matches(name, present, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"the columns are {listing(present, 20)}"
        raise InputError(f"there is no column {name!r}; {hint}")
    return found


def fold(name: str) -> str:
    return name.strip().casefold()


def spelt_out(columns: Sequence[str], coordinates: Sequence[str]) -> tuple[str, ...]:
    """A sketch's `coordinates`, if they are these columns with their categories; else the columns.

    >>> spelt_out(["x", "plan"], ["x", "plan=a", "plan=b"]), spelt_out(["u"], ["x"])
    (('x', 'plan=a', 'plan=b'), ('u',))
    """
    held = dict.fromkeys(name.partition("=")[0] for name in coordinates)
    return tuple(coordinates if list(held) == list(columns) else columns)


def listing(names: Sequence[str], most: int) -> str:
    """The first few names, for a message.

    >>> listing(["a", "b", "c"], 2)
    'a, b and 1 more'
    """
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
