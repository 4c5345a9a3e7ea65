"""The ways in which a request can fail."""

from collections.abc import Mapping

MORE_DELETES = "more deletes than inserts"


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message names the cause."""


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
