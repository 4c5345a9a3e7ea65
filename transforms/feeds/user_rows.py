"""A user's rows as batches that carry them whole, and back again.

`DropRepeats` and `Upsert` work on batches, as the command reads them from files and messages. A
user's row gets only the roles that such a step looks at, and rides along under `RECORD`.
"""

import copy
import logging
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from typing import Any, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from pointsketch.sketches import InputError
from pointsketch.transforms import windowing
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.alike import alike_rows
from pointsketch.transforms.elements.reader import first_fault
from pointsketch.transforms.elements.screening import BadRow
from pointsketch.transforms.gathering import BAD, Gathering, set_aside
from pointsketch.transforms.rows import (
    ORDER,
    STAMP,
    TIME,
    Batch,
    Chunk,
    Schema,
    Spelling,
    Tally,
    decode,
    envelope,
    find,
    fold,
    latest_rows,
    numbers,
    ops,
    order,
    row_keys_of,
    times,
)
from pointsketch.transforms.rows.times import SECOND

RECORD = "record"
WEEK = timedelta(days=7)
"""The default retention of both Pub/Sub and Kafka, within which a message can come again."""


TallySink = Callable[[Tally], None]


def log_notices(tally: Tally) -> None:
    for notice in tally.notices:
        logging.getLogger("pointsketch").warning("%s", notice)


def with_tally_sink(sink: TallySink, step: "OnChanges") -> "OnChanges":
    """The step, with its tallies going there and not to the log."""
    step._tally_sink = sink
    return step


class _BatchCoder(beam.coders.Coder):
    """Batches only pass between the workers of one job, so they are pickled, as Beam would."""

    def encode(self, value: Batch) -> bytes:
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Batch) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return Batch


beam.coders.registry.register_coder(Batch, _BatchCoder)


class OnChanges(beam.PTransform):
    """A step on a feed of changes. A subclass says what it reads, and what it does with batches."""

    _sets_bad_rows_aside = False
    _tally_sink: TallySink = staticmethod(log_notices)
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
        carry = beam.ParDo(_IntoBatches(self._reading, self._sets_bad_rows_aside))
        carried = joined | "Carry" >> carry.with_outputs(BAD, main="batches")
        carried.batches.element_type = Batch
        unload = beam.FlatMap(self._reading.unloaded).with_output_types(self._output_type(rows))
        outputs = self._on_batches(carried.batches)["batches"] | "Unload" >> unload
        if is_windowed:
            outputs = outputs | "Window" >> beam.WindowInto(rows.windowing)
        return (outputs, carried[BAD]) if self._sets_bad_rows_aside else outputs

    @property
    def _reading(self) -> "RoleReader":
        raise NotImplementedError

    def _on_batches(self, batches: beam.PCollection) -> dict[str, beam.PCollection]:
        """The "batches" that come of these and, if they are bounded, "tallies" of what was done."""
        raise NotImplementedError

    def _output_type(self, rows: beam.PCollection) -> Any:
        """A table comes out as dicts."""
        is_class = isinstance(rows.element_type, type) and not hasattr(rows.element_type, "_fields")
        return Any if is_class or "Table" in str(rows.element_type) else rows.element_type


class RoleReader:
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


class _IntoBatches(Gathering):
    def __init__(self, carrier: RoleReader, sets_bad_rows_aside: bool) -> None:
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
        moments = np.array([held.timestamp.micros for held in waiting], np.int64)
        batch, reasons = self._loaded(rows, names or [RECORD], moments)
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

    def _loaded(self, rows: Any, names: list[str], moments: Any) -> tuple[Batch, dict[int, str]]:
        table = kinds.table_of_rows(rows, names)
        batches: list[Batch] = []
        reasons: dict[int, str] = {}
        for group in (groups := alike_rows(rows, table, names)):
            own = kinds.table_of_rows([rows[i] for i in group], names) if groups[1:] else table
            chunk = Chunk("", own, np.arange(len(group)))
            batch, faults = self._carrier.loaded(chunk, moments[group])
            batches.append(replace(batch, rows=group[batch.rows]))
            reasons |= {int(group[index]): reason for index, reason in faults.items()}
        batch = Batch.concatenate(batches)
        if ORDER in batch.arrays:
            batch.arrays[ORDER][:, order.ROW] = times.now() * 1000 + batch.rows
        return batch[np.argsort(batch.rows)], reasons


_NEW_OP_COLUMN = "op"
_OLD_IMAGES = {"-u", "update_preimage", "update_before"}
_SPELLINGS: tuple[tuple[Any, Any], ...] = (
    ("insert", "delete"), ("false", "true"), ("2", "1"), (False, True), (1, -1), (0, 1), (2, 1),
)  # fmt: skip
"""Ways to say insert and delete. A column gets the first that suits its name and its type."""


@dataclass(frozen=True)
class ChangeReader(RoleReader):
    key: tuple[str, ...]
    op_column: str | None
    position_column: str | None

    def reads(self, name: str) -> bool:
        named = [*self.key, self.op_column or "", self.position_column or ""]
        named += [*ops.MARKED_COLUMNS, *order.POSITION_COLUMNS, order.TIME_COLUMN]
        parents = [other.partition(".")[0] for other in named]
        return name.startswith(envelope.PREFIX) or fold(name) in map(fold, named + parents)

    def loaded(self, chunk: Chunk, moments: Any) -> tuple[Batch, dict[int, str]]:
        op = self._op_among(chunk.table.column_names)
        schema = Schema(as_points=False, op=op, position=self.position_column, primary_key=self.key)
        decoded = decode(chunk, schema, Spelling(), None)
        batch = decoded.batch
        words, own = batch.arrays[ORDER], moments[batch.rows]
        unplaced = words[:, order.KIND] == order.UNPLACED
        words[unplaced, order.KIND], words[unplaced, order.LOW] = order.TIMED, own[unplaced]
        words[:, order.SENT] = own
        words[:, order.OFFSET] = ~_are_old_images(chunk, op)[batch.rows]
        return batch, {reject.row or 0: reject.reason for reject in decoded.rejects}

    def unloaded(self, batch: Batch) -> Iterator[Any]:
        pairs = zip(batch.arrays[RECORD], (batch.weights < 0).tolist(), strict=True)
        return stamped([self._with_op(element, is_delete) for element, is_delete in pairs], batch)

    def _op_among(self, names: Any) -> str | None:
        return self.op_column or ops.marked_among(names) or find(envelope.OP, names)

    def _with_op(self, element: Any, is_delete: bool) -> Any:
        row = row_in(element)
        fields = kinds.fields_of(row)
        name = _field_for(self, tuple(fields))
        kind: Any = type(fields.get(name))
        word = _spelling(name, kind)[is_delete]
        if name in fields or isinstance(row, Mapping):
            changed = kinds.with_fields(row, {name: word})
        else:
            changed = beam.Row(**fields, **{name: word})
        return changed if row is element else (element[0], changed)


@lru_cache(maxsize=64)
def _field_for(changes: ChangeReader, names: tuple[str, ...]) -> str:
    if op := changes._op_among(names):
        return find(op, names) or op
    if find(_NEW_OP_COLUMN, names):
        raise InputError(f"the rows have a field {_NEW_OP_COLUMN!r}; name it as op_column")
    return _NEW_OP_COLUMN


@lru_cache(maxsize=64)
def _spelling(name: str, kind: type) -> tuple[Any, Any]:
    alike_first = sorted(_SPELLINGS, key=lambda pair: type(pair[0]) is not kind)
    for pair in alike_first:
        if ops.parse(pa.array(pair), name, upserts=False)[0].tolist() == [1, -1]:
            return pair
    raise InputError(f"column {name!r} has no way to say insert and delete")


def _are_old_images(chunk: Chunk, op: str | None) -> Any:
    """An update may come as two rows with one position, of which the old one goes first."""
    if not op or not (name := find(op, chunk.table.column_names)):
        return np.zeros(len(chunk.rows), bool)
    old = _OLD_IMAGES | ({"delete", "d", "-"} if op == envelope.OP else set())
    words = numbers.as_text(chunk.table[name]).to_pylist()
    return np.array([(word or "").lower() in old for word in words], bool)


def refuse_ties(changes: Batch) -> None:
    """A PCollection has no order, so the rows that are left must not depend on their arrival."""
    words = changes.arrays[ORDER].copy()
    words[:, order.ROW] *= -1
    backward = replace(changes, arrays={**changes.arrays, ORDER: words})
    one, other = (
        dict(zip(row_keys_of(left), left.arrays[RECORD], strict=True))
        for left in map(latest_rows, (changes, backward[::-1]))
    )
    for key in one.keys() | other.keys():
        if not _are_equal(one.get(key), other.get(key)):
            raise InputError(
                "nothing tells which of a key's changes is the last, for the row "
                f"{one.get(key, other.get(key))!r:.200}; give a position_column that does"
            )


def _are_equal(one: Any, other: Any) -> bool:
    if one is other or one is None or other is None:
        return one is other
    rows = [kinds.fields_of(row_in(element)) for element in (one, other)]
    first, second = kinds.table_of_rows(rows, list({**rows[0], **rows[1]})).to_pylist()
    return repr(first) == repr(second)
