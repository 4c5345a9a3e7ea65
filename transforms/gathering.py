"""Holding a bundle's single rows back, so that they are handled thousands at a time."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.utils.windowed_value import WindowedValue

from pointsketch.transforms.elements.kinds import weight_of
from pointsketch.transforms.elements.screening import BadRow

BAD = "bad"
"""The tag of the output that takes bad rows."""

_HELD_BYTES = 8_000_000
_WEIGHED_EVERY = 64


class Gathering(beam.DoFn):
    """A subclass's `process` yields from `hold`, and its `release` handles each group's items.

    Outputs may come after their element's turn, so each must be a `WindowedValue`.
    """

    def start_bundle(self) -> None:
        self._groups = defaultdict[Any, list[Any]](list)
        self._count = self._bytes = 0

    def hold(self, item: Any, row: Any, group: Any = None) -> Iterator[Any]:
        """Keep an item, which stands for this row, with the others of its group."""
        if not self._count % _WEIGHED_EVERY:
            self._bytes += _WEIGHED_EVERY * weight_of(row)
        self._count += 1
        self._groups[group].append(item)
        if self._bytes > _HELD_BYTES and not self._count % _WEIGHED_EVERY:
            yield from self.finish_bundle()

    def release(self, waiting: list[Any]) -> Iterator[Any]:
        raise NotImplementedError

    def finish_bundle(self) -> Iterator[Any]:
        groups = self._groups
        Gathering.start_bundle(self)
        for waiting in groups.values():
            yield from self.release(waiting)


def set_aside(held: WindowedValue, bad: BadRow) -> Any:
    """A bad row for the second output, in the window of the element that it came in."""
    Metrics.counter("pointsketch", "rows_rejected").inc()
    return beam.pvalue.TaggedOutput(BAD, held.with_value(bad))
