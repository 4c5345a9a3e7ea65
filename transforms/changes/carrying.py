"""A user's rows as batches that carry them whole, and back again.

`DropRepeats` and `Upsert` work on batches, as the command reads them from files and messages. A
user's row gets only the roles that such a step looks at, and rides along under `RECORD`.
"""

import copy
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any, Self

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from pointsketch.sketches import InputError
from pointsketch.transforms import windowing
from pointsketch.transforms.changes.batches import Batch
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.fields import for_python
from pointsketch.transforms.elements.reader import first_fault
from pointsketch.transforms.elements.screening import BadRow
from pointsketch.transforms.gathering import BAD, Gathering, set_aside
from pointsketch.transforms.rows.batch import STAMP, TIME
from pointsketch.transforms.rows.chunk import Chunk
from pointsketch.transforms.rows.times import SECOND

RECORD = "record"
WEEK = timedelta(days=7)
"""The default retention of both Pub/Sub and Kafka, within which a message can come again."""


Hearer = Callable[[Mapping[str, int]], None]


def log_warnings(tally: Mapping[str, int]) -> None:
    for name in tally:
        if name.startswith("warning: "):
            logging.getLogger("pointsketch").warning(for_python(name))


def heard_by(hearer: Hearer, step: "OnChanges") -> "OnChanges":
    """The step, with its tallies going there and not to the log."""
    step._hear = hearer
    return step


class OnChanges(beam.PTransform):
    """A step on a feed of changes. A subclass says what it reads, and what it does with batches."""

    _sets_bad_rows_aside = False
    _hear: Hearer = staticmethod(log_warnings)
    """On an unbounded source, each worker passes this what it has done with some changes."""

    def with_exception_handling(self) -> Self:
        """Set aside the rows whose id, key, op or position cannot be read, and go on.

        Returns:
            A transform that gives two PCollections: the usual one, and a `BadRow` for each of
            those rows.

        Example:
            >>> from pointsketch.transforms import DropRepeats
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     rows = pipeline | beam.Create([{"id": 1}, {"id": None}])
            ...     once, bad = rows | DropRepeats("id").with_exception_handling()
            ...     _ = bad | beam.Map(lambda each: print(each.reason))
            column 'id': the value is missing
        """
        changed = copy.copy(self)
        changed._sets_bad_rows_aside = True
        return changed

    def expand(self, rows: beam.PCollection) -> Any:
        if rows.element_type is Batch:
            return self._on_batches(rows)
        is_windowed = not windowing.is_global(rows)
        if is_windowed and not windowing.is_fixed(rows):
            raise InputError(f"apply {type(self).__name__} before sliding windows or sessions")
        joined = rows | "Join" >> beam.WindowInto(GlobalWindows()) if is_windowed else rows
        carry = beam.ParDo(_Carry(self._reading, self._sets_bad_rows_aside))
        carried = joined | "Carry" >> carry.with_outputs(BAD, main="batches")
        carried.batches.element_type = Batch
        unload = beam.FlatMap(self._reading.unloaded).with_output_types(self._output_type(rows))
        outputs = self._on_batches(carried.batches)["batches"] | "Unload" >> unload
        if is_windowed:
            outputs = outputs | "Window" >> beam.WindowInto(rows.windowing)
        return (outputs, carried[BAD]) if self._sets_bad_rows_aside else outputs

    @property
    def _reading(self) -> "Carrier":
        raise NotImplementedError

    def _on_batches(self, batches: beam.PCollection) -> dict[str, beam.PCollection]:
        """The "batches" that come of these and, if they are bounded, "tallies" of what was done."""
        raise NotImplementedError

    def _output_type(self, rows: beam.PCollection) -> Any:
        """A table comes out as dicts."""
        is_class = isinstance(rows.element_type, type) and not hasattr(rows.element_type, "_fields")
        return Any if is_class or "Table" in str(rows.element_type) else rows.element_type


class Carrier:
    """Reads the roles that a step needs."""

    def reads(self, name: str) -> bool:
        """Whether it looks at a field."""
        raise NotImplementedError

    def loaded(self, chunk: Chunk, moments: Any) -> tuple[Batch, dict[int, str]]:
        """The good rows, numbered from 0, and the reason for each of the others."""
        raise NotImplementedError

    def unloaded(self, batch: Batch) -> Iterator[Any]:
        return stamped(batch.arrays[RECORD], batch)


def stamped(elements: Any, batch: Batch) -> Iterator[TimestampedValue]:
    for element, moment in zip(elements, batch.arrays[TIME].tolist(), strict=True):
        yield TimestampedValue(element, Timestamp(micros=moment))


def row_in(element: Any) -> Any:
    return element[1] if kinds.is_pair(element) else element


def objects(values: Any) -> Any:
    """An array with one of these in each place, even if they are sequences."""
    return np.fromiter(values, object, len(values))


def micros_of(argument: str, duration: float | timedelta) -> int:
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not isinstance(seconds, int | float) or not 0 < seconds < 10**10:
        raise InputError(f"{argument} is a positive number of seconds, not {duration!r}")
    return round(seconds * SECOND)


class _Carry(Gathering):
    def __init__(self, carrier: Carrier, sets_bad_rows_aside: bool) -> None:
        super().__init__()
        self._carrier = carrier
        self._sets_bad_rows_aside = sets_bad_rows_aside

    def process(self, element: Any, held: Any = beam.DoFn.WindowedValueParam) -> Iterator[Any]:
        if not kinds.is_table(table := row_in(element)):
            yield from self.hold(held, table)
            return
        for row in kinds.rows_of(table):
            yield from self.hold(
                held.with_value(row if table is element else (element[0], row)), row
            )

    def release(self, waiting: list[Any]) -> Iterator[Any]:
        elements = [held.value for held in waiting]
        rows = [kinds.fields_of(row_in(element)) for element in elements]
        names = [name for name in set().union(*rows) if self._carrier.reads(str(name))]
        chunk = Chunk("", kinds.table_of_rows(rows, names or [RECORD]), np.arange(len(rows)))
        moments = np.array([held.timestamp.micros for held in waiting], np.int64)
        batch, reasons = self._carrier.loaded(chunk, moments)
        reasons = {index: for_python(reason) for index, reason in reasons.items()}
        if reasons and not self._sets_bad_rows_aside:
            raise first_fault(reasons, elements)
        for index, reason in reasons.items():
            yield set_aside(waiting[index], BadRow(elements[index], reason))
        if len(batch):
            own = moments[batch.rows]
            arrays = {**batch.arrays, RECORD: objects(elements)[batch.rows], TIME: own, STAMP: own}
            first = Timestamp(micros=int(own.min()))
            # Rows have no place in a file, so their times stand for that.
            yield GlobalWindows.windowed_value(replace(batch, rows=own, arrays=arrays), first)
