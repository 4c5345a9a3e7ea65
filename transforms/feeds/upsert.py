"""Turning changes by primary key into inserts and deletes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from pointsketch.sketches import InputError
from pointsketch.transforms.elements.fields import names_in
from pointsketch.transforms.feeds.left_out import filled_in
from pointsketch.transforms.feeds.recent import apply_in_order, is_delete
from pointsketch.transforms.feeds.user_rows import (
    RECORD,
    WEEK,
    ChangeReader,
    OnChanges,
    RoleReader,
    TallySink,
    micros_of,
    refuse_ties,
)
from pointsketch.transforms.rows import (
    ITEMS,
    KEY,
    POINTS,
    ROW_KEY,
    Batch,
    Schema,
    UpsertRules,
    apply_changes,
    latest_rows,
    numbered,
    row_keys_of,
    settle,
)

_BOUNDED_SHARDS = 1024


class Upsert(OnChanges):
    """Changes by primary key, to rows that a sketch can take.

    A change replaces the live row that has its key, and a delete needs no field but the key. Rows
    come out with the fields that they had, and with their op rewritten as an insert or a delete; a
    replaced row comes out again as its own delete. A table comes out as dicts. Apply it in the
    global window, or in fixed ones. A large value that Debezium left out of an update as
    unchanged is filled in from the row before.

    Args:
        primary_key: The field, or the fields, that name a row.
        op_column: Says whether a change is an insert, an update or a delete. With none, every
            change is an update, and the op is written to a new field, "op".
        position_column: Says which of a key's changes is the later: a whole number or a log
            position. By default it is a position that the feed names itself, such as Delta's
            `_commit_version`, or else the timestamp.
        cumulative: Give True before `RunningTotals`: a replaced row is then deleted at the time of
            the change, and on a stream a change that is up to an hour out of order still takes its
            place. Otherwise it is deleted at its own time, which on a stream needs enough
            allowed lateness, and bounded input gives just the rows that are left.
        horizon: On an unbounded source, a deleted key is remembered for this long, so that an older
            change cannot bring it back: seconds, or a `timedelta`.

    Raises:
        InputError: A key, op or position cannot be read, or bounded input does not tell which of a
            key's changes is the last.

    Example:
        >>> changes = [{"id": 7, "at": 2, "x": 5}, {"id": 7, "at": 1, "x": 1}]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create(changes) | Upsert("id", position_column="at")
        ...     _ = rows | beam.Map(print)
        {'id': 7, 'at': 2, 'x': 5, 'op': 'insert'}
    """

    def __init__(
        self,
        primary_key: str | Sequence[str],
        *,
        op_column: str | None = None,
        position_column: str | None = None,
        cumulative: bool = False,
        horizon: float | timedelta = WEEK,
    ) -> None:
        super().__init__()
        if not (key := names_in("primary_key", primary_key)):
            raise InputError("primary_key names no field")
        if not all(isinstance(name, str | None) for name in (op_column, position_column)):
            raise InputError("op_column and position_column are the names of fields")
        self._changes = ChangeReader(key, op_column, position_column)
        self._cumulative = cumulative
        self._horizon = micros_of("horizon", horizon)

    def display_data(self) -> dict[str, Any]:
        return {"primary_key": ", ".join(self._changes.key), "cumulative": self._cumulative}

    @property
    def _reading(self) -> RoleReader:
        return self._changes

    def _output_type(self, rows: beam.PCollection) -> Any:
        return super()._output_type(rows) if self._changes.op_column else Any

    def _on_batches(self, batches: beam.PCollection) -> dict[str, beam.PCollection]:
        if batches.is_bounded:
            shards = batches | "Shard" >> beam.FlatMap(_by_shard).with_output_types(
                tuple[int, Batch]
            )
            settle = beam.FlatMap(_settled, self._cumulative)
            return {"batches": shards | beam.GroupByKey() | "Settle" >> settle}
        keyed = batches | "ByKey" >> beam.FlatMap(_by_key).with_output_types(tuple[bytes, Any])
        return {
            "batches": keyed
            | "Replace" >> beam.ParDo(_Replace(self._cumulative, self._horizon, self._tally_sink))
        }


def _by_shard(changes: Batch) -> Iterator[Any]:
    return changes.sharded(ROW_KEY, _BOUNDED_SHARDS)


def _settled(shard: tuple[int, Iterable[Batch]], cumulative: bool) -> Iterator[Any]:
    changes = Batch.concatenate(list(shard[1]))
    if RECORD in changes.arrays:
        refuse_ties(changes)
        changes = filled_in(changes, RECORD)
    if cumulative:
        yield settle(changes, 0, cumulative=True).updates
    else:
        yield latest_rows(changes)


def _by_key(changes: Any) -> Iterator[Any]:
    places = defaultdict(list)
    for place, key in enumerate(row_keys_of(changes)):
        places[key].append(place)
    for key, chosen in places.items():
        yield key, _with_own_key_names(changes[np.array(chosen)])


def _with_own_key_names(rows: Batch) -> Batch:
    """A row is sent on alone, and should not take its whole batch's names along."""
    if KEY not in rows.arrays:
        return rows
    used, codes = np.unique(rows.arrays[KEY], return_inverse=True)
    names = tuple(rows.key_names[code] for code in used.tolist())
    return Batch(rows.source, rows.rows, rows.weights, {**rows.arrays, KEY: codes}, names)


class _Replace(beam.DoFn):
    """Holds each key's last change. Savepoints hold these names."""

    _LAST = userstate.ReadModifyWriteStateSpec("last", beam.coders.BytesCoder())
    _EXPIRY = userstate.TimerSpec("expiry", userstate.TimeDomain.WATERMARK)

    def __init__(self, cumulative: bool, horizon: int, tally_sink: TallySink) -> None:
        super().__init__()
        self._tally_sink = tally_sink
        self._cumulative = cumulative
        self._horizon = horizon

    def process(
        self,
        element: Any,
        last: Any = beam.DoFn.StateParam(_LAST),
        expiry: Any = beam.DoFn.TimerParam(_EXPIRY),
    ) -> Iterator[Any]:
        key, changes = element
        stored = last.read()
        rules = UpsertRules(_schema_of(changes), self._cumulative, self._horizon)
        apply = apply_in_order if RECORD in changes.arrays else apply_changes
        applied = apply(rules, changes, {key: stored} if stored else {})
        for entry in applied.entries:
            last.write(entry.value)
            if entry.expires is not None:
                expiry.set(Timestamp(micros=entry.expires))
        Metrics.counter("pointsketch", "rows_outdated").inc(applied.tally["outdated"])
        self._tally_sink(applied.tally)
        if len(applied.updates):
            yield applied.updates

    @userstate.on_timer(_EXPIRY)
    def on_expiry(self, last: Any = beam.DoFn.StateParam(_LAST)) -> None:
        if (stored := last.read()) and is_delete(stored):
            last.clear()


def _schema_of(changes: Batch) -> Schema:
    """As much of it as the layout of a stored row depends on."""
    arrays = changes.arrays
    values = arrays.get(POINTS, arrays.get(ITEMS))
    own = [role for role in arrays if isinstance(role, tuple)]
    return Schema(
        columns=() if values is None else tuple(numbered(values.shape[1])),
        as_points=POINTS in arrays,
        as_items=ITEMS in arrays,
        own_numbers=tuple(name for kind, name in own if kind == "number"),
        own_labels=tuple(name for kind, name in own if kind == "label"),
        shown=tuple(name for kind, name in own if kind == "shown"),
        measures=tuple(name for kind, name in own if kind == "measure"),
        key=KEY if KEY in arrays else None,
    )
