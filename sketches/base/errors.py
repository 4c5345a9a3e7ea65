"""The ways in which a request can fail."""

from collections.abc import Mapping

MORE_DELETES = "more deletes than inserts"
ONE_SIZE = "give only one of epsilon and memory, since each sets the sketch's size"

_FEW_DELETES, _FEW_SHARE, _MOST_SHARE = 20, 0.005, 0.05
"""Unmatched deletes are few if they are at most 0.5% of the points, or at most 20 and 5%. More
than that is no stray record but a missing snapshot or a wrong key, and the rest is suspect too."""


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message names the cause.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> try:
        ...     Grid(0, 9).quantize([10])
        ... except InputError as error:
        ...     print(error)
        row 0: column 0: 10 is outside the bounds 0:9
    """


class BadRowsError(InputError):
    """Some rows of a block cannot be sketched. `reasons` holds the cause for each, by index."""

    def __init__(self, reasons: Mapping[int, str]) -> None:
        super().__init__(reasons)
        self.reasons = reasons

    def __str__(self) -> str:
        first = min(self.reasons)
        others = f" ({len(self.reasons)} bad rows in all)" if len(self.reasons) > 1 else ""
        return f"row {first}: {self.reasons[first]}{others}"


class NoAnswerError(Exception):
    """A sketch cannot answer a query. The message becomes the `status` of the result."""


def refuse_many_unmatched(unmatched: float, count: int) -> None:
    """Raise `NoAnswerError` unless the deletes that matched no insert are few beside `count`."""
    if unmatched > max(_FEW_SHARE * count, min(_FEW_DELETES, _MOST_SHARE * count)):
        raise NoAnswerError(MORE_DELETES)
