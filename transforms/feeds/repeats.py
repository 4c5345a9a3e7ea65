"""Dropping the rows whose id has come before."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics

from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import Ints
from pointsketch.transforms.feeds.unseen import ID_TYPE, KeepUnseen, shards_of
from pointsketch.transforms.feeds.user_rows import WEEK, OnChanges, RoleReader, TallySink, micros_of
from pointsketch.transforms.rows import (
    ID,
    Batch,
    Chunk,
    ColumnConverter,
    envelope,
    find,
    fold,
    ids_of_updates,
    is_first,
    ops,
    tally_of_repeats,
)

_BOUNDED_SHARDS = 64


class DropRepeats(OnChanges):
    """Keeps one row of each id. One repeat would be a lasting error in a linear sketch.

    Rows come out as they went in, with their timestamps, and with their keys if they had any. A
    table comes out as dicts. Apply it in the global window, or in fixed ones.

    Args:
        id_column: The field that names each change. Ids are compared as they are written.
        op_column: Give it if a delete has the id of its insert. The two are then both kept.
        horizon: On an unbounded source, an id is remembered for at least this long, in event
            time: seconds, or a `timedelta`. Each takes 16 bytes of state.

    Raises:
        InputError: A row has no id.

    Example:
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([{"id": 7, "x": 1}, {"id": 7, "x": 1}])
        ...     _ = rows | DropRepeats("id") | beam.Map(print)
        {'id': 7, 'x': 1}
    """

    def __init__(
        self, id_column: str, *, op_column: str | None = None, horizon: float | timedelta = WEEK
    ) -> None:
        super().__init__()
        if not isinstance(id_column, str) or not isinstance(op_column, str | None):
            raise InputError("id_column and op_column are the names of fields")
        self._ids = _Ids(id_column, op_column)
        self._horizon = micros_of("horizon", horizon)

    def display_data(self) -> dict[str, Any]:
        return {"id_column": self._ids.column, "horizon": self._horizon / 1e6}

    @property
    def _reading(self) -> RoleReader:
        return self._ids

    def _on_batches(self, batches: beam.PCollection) -> dict[str, beam.PCollection]:
        if not batches.is_bounded:
            keyed = batches | "ShardRows" >> beam.FlatMap(_with_ids).with_output_types(
                tuple[int, Any]
            )
            once = keyed | "DropRepeatedRows" >> beam.ParDo(
                _KeepUnseenRows(self._horizon, self._tally_sink)
            )
            once.element_type = Batch
            return {"batches": once}
        outputs = (
            batches
            | "Shard" >> beam.FlatMap(_by_id).with_output_types(tuple[int, Batch])
            | beam.GroupByKey()
            | "Keep" >> beam.FlatMap(_first_of_each_id).with_outputs("tallies", main="batches")
        )
        outputs.batches.element_type = Batch
        return {"batches": outputs.batches, "tallies": outputs.tallies}


@dataclass(frozen=True)
class _Ids(RoleReader):
    column: str
    op_column: str | None

    def reads(self, name: str) -> bool:
        own = self.column, self.column.partition(".")[0], self.op_column or "", envelope.OP
        return fold(name) in map(fold, (*own, *ops.MARKED_COLUMNS))

    def loaded(self, chunk: Chunk, moments: Any) -> tuple[Batch, dict[int, str]]:
        cells, names = ColumnConverter(chunk, None), chunk.table.column_names
        deletes = np.zeros(cells.count, bool)
        if op := self.op_column or ops.marked_among(names) or find(envelope.OP, names):
            deletes = ops.parse(cells.column(op), op, upserts=True)[0] < 0
        ids = ids_of_updates(cells.texts(self.column), deletes, np.zeros_like(deletes))
        batch = Batch("", chunk.rows, np.where(deletes, -1, 1), {ID: ids})
        return batch[np.delete(chunk.rows, list(cells.reasons))], cells.reasons


class _KeepUnseenRows(KeepUnseen):
    def __init__(self, horizon: int, tally_sink: TallySink) -> None:
        super().__init__(horizon)
        self._tally_sink = tally_sink

    def kept(self, rows: Any, new: Ints) -> Any:
        self._tally_sink(tally_of_repeats(np.delete(rows.arrays[ID], new, axis=0)))
        return rows[new]


def _with_ids(batch: Any) -> Iterator[Any]:
    ids = np.ascontiguousarray(batch.arrays[ID], "<i8").view(ID_TYPE).ravel()
    shards = shards_of(ids)
    for shard in np.unique(shards).tolist():
        yield shard, (ids[shards == shard], batch[shards == shard])


def _by_id(batch: Batch) -> Iterator[Any]:
    return batch.sharded(ID, _BOUNDED_SHARDS)


def _first_of_each_id(element: tuple[int, Iterable[Batch]]) -> Iterator[Any]:
    """Keep each id's first row, by file and row or by time, whichever worker read it."""
    batches = sorted(element[1], key=lambda batch: (batch.source, batch.rows[0]))
    sizes = [len(batch) for batch in batches]
    _, files = np.unique([batch.source for batch in batches], return_inverse=True)
    rows = np.concatenate([batch.rows for batch in batches])
    order = np.lexsort((rows, np.repeat(files, sizes)))
    ids = np.concatenate([batch.arrays[ID] for batch in batches])
    first = np.empty(len(ids), bool)
    first[order] = is_first(ids[order])
    for batch, keep in zip(batches, np.split(first, np.cumsum(sizes)[:-1]), strict=True):
        if keep.any():
            yield batch[keep]
    tally = tally_of_repeats(ids[~first])
    Metrics.counter("pointsketch", "rows_repeated").inc(tally["repeated"])
    yield beam.pvalue.TaggedOutput("tallies", tally)
