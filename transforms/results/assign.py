"""Labelling rows by results: those of the same pipeline, or one that is given."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Optional, Unpack

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, WindowFn
from apache_beam.typehints import schemas
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.windowed_value import WindowedValue

from pointsketch.sketches import InputError, Result, Updates
from pointsketch.transforms import hints, windowing
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.fields import ColumnsAndRoles, Fields
from pointsketch.transforms.gathering import Gathering
from pointsketch.transforms.results.labelling import Added, Labelling

_TYPES: dict[str, Any] = {
    "label": int,
    "distance": float,
    "cluster_id": int,
    "outlier": bool,
    "prediction": float,
    "score": float,
}


class Assign(beam.PTransform):
    """Adds to each row what its key's and window's result says of it.

    That is its `label` (the index of its center, or its side of a cut), its `distance`, and its
    `score`: that distance over its cluster's radius, which is above 1 for about one usual row in
    twenty. After `TrackClusters` it is also the `cluster_id`, for k-center with outliers whether it
    is an `outlier`, and for a regression the `prediction`. A row that has no result gets None. A
    name that the row has already gets `assigned_` before it.

    A dict stays a dict, a table a table, and a keyed pair a pair. Any other row becomes a
    `beam.Row` with its fields. A bare point, or an object that only `point` can read, becomes the
    field `element` of one.

    Args:
        results: One result, a dict of them by key, or a PCollection of results or of (key, result)
            pairs, in the rows' windows or in the global one. A result with no key serves every row.
            Of several panes, the last counts. If each covers only its own rows, as under the
            default trigger, the largest does.
        latest: Label each row by its key's latest result that is "ok", whatever the row's window.
            On a stream that is the latest so far: no row waits, and those before the first result
            get None. The rows that one result serves then pass through one worker.
        outliers: With the next three, the arguments that the problem was given. All of a
            result's rows in a window are then labelled together, on one worker, so that they keep
            it exactly, or a warning in the log says by how much they miss. Without it, rows are
            labelled as they come, and keep it only roughly.
        min_size: Likewise.
        capacity: Likewise.
        slack: Likewise.
        **roles: What the fields mean, as for `SketchFn`. By default the columns are the result's.

    Raises:
        InputError: A row's point cannot be read, the result labels no rows, or `latest` comes
            with a constraint.

    Example:
        >>> from pointsketch.transforms import KMeans
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([{"x": 1}, {"x": 3}, {"x": 90}])
        ...     labelled = rows | Assign(rows | KMeans.Globally(k=2))
        ...     _ = labelled | beam.Map(lambda row: print(row["x"], row["label"], row["distance"]))
        1 0 1.0
        3 0 1.0
        90 1 0.0
    """

    def __init__(
        self,
        results: beam.PCollection | Result | Mapping[Any, Result],
        *,
        latest: bool = False,
        outliers: int | None = None,
        min_size: int | None = None,
        capacity: int | None = None,
        slack: float | None = None,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        super().__init__()
        self._results: Any = results if isinstance(results, beam.PCollection) else _given(results)
        self._latest = latest and isinstance(results, beam.PCollection)
        self._fields = Fields.of(dict(roles))
        stated = {"outliers": outliers, "min_size": min_size, "capacity": capacity, "slack": slack}
        self._constraint = {name: value for name, value in stated.items() if value is not None}
        if latest and self._constraint:
            raise InputError(f"{min(self._constraint)} is for a result's own rows, so drop latest")

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        names, results = _schema_names(rows), self._results
        if isinstance(results, beam.PCollection):
            ranked = self._ranked()
            if self._latest and not (rows.is_bounded and ranked.is_bounded):
                return self._as_they_come(rows, ranked, names)
            results = beam.pvalue.AsMultiMap(ranked)
        if self._constraint:
            by_result = beam.Map(_by_result, results).with_output_types(tuple[bytes, Any])
            rows = rows | "ByResult" >> by_result | "Together" >> beam.GroupByKey()
            label = beam.FlatMap(
                _label_together, results, self._fields, self._constraint, bool(names)
            )
        else:
            label = beam.ParDo(_Label(self._fields, every_name=bool(names)), results)
        return rows | "Label" >> label.with_output_types(_labelled_type(names))

    def display_data(self) -> dict[str, Any]:
        return {**self._fields.display_data(), **self._constraint}

    def _ranked(self) -> beam.PCollection:
        by_key = beam.Map(_by_key, windowing.has_partial_panes(self._results))
        ranked = self._results | "ByKey" >> by_key.with_output_types(tuple[bytes, Any])
        if not self._latest:
            return ranked
        by_time = beam.FlatMap(_by_time).with_output_types(tuple[bytes, Any])
        return ranked | "ByTime" >> by_time | "JoinResults" >> beam.WindowInto(GlobalWindows())

    def _as_they_come(
        self, rows: beam.PCollection, ranked: beam.PCollection, names: list[tuple[str, Any]]
    ) -> beam.PCollection:
        """A side input would hold the rows back until its window closed, so this keeps a state."""
        are_keyed, pairs = bool(hints.parts_of(self._results)), tuple[bytes, Any]
        to_state = beam.FlatMap(_row_to_state, are_keyed, rows.windowing.windowfn)
        joined = (
            rows
            | "RowsToState" >> to_state.with_output_types(pairs)
            | "JoinRows" >> beam.WindowInto(GlobalWindows()),
            ranked | beam.Map(_result_to_state, are_keyed).with_output_types(pairs),
        ) | beam.Flatten()
        label = beam.ParDo(_LabelByLatest(self._fields, every_name=bool(names)))
        labelled = joined | "Label" >> label.with_output_types(_labelled_type(names))
        return labelled | "Window" >> beam.WindowInto(rows.windowing)


def _given(results: Any) -> Mapping[bytes, list[Any]]:
    """Results that are known beforehand, in the shape of the side input."""
    by_key = results if isinstance(results, Mapping) else {windowing.NO_KEY: results}
    for result in by_key.values():
        if not isinstance(result, Result):
            kind = type(result).__name__
            raise InputError(f"Assign takes results, such as an Answer's `result`, not {kind}")
    return defaultdict(list, {_encoded(key): [((), result)] for key, result in by_key.items()})


def _by_time(element: tuple[bytes, Any], window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    """A later window outranks every pane of an earlier one."""
    key, (rank, result) = element
    if result.status == "ok":
        yield key, ((window.max_timestamp().micros, *rank), result)


def _row_to_state(
    element: Any,
    are_keyed: bool,
    windowfn: WindowFn,
    moment: Any = beam.DoFn.TimestampParam,
    window: Any = beam.DoFn.WindowParam,
) -> Iterator[Any]:
    """A row of several sliding windows goes once, since it is put back into them all."""
    if windowfn.is_merging() or window == min(
        windowfn.assign(WindowFn.AssignContext(moment, element))
    ):
        yield _encoded(_split(element)[0] if are_keyed else windowing.NO_KEY), (None, element)


def _result_to_state(element: tuple[bytes, Any], are_keyed: bool) -> tuple[bytes, Any]:
    if are_keyed == (element[0] == _encoded(windowing.NO_KEY)):
        raise InputError(
            "with latest, Assign must know that the results have keys; give their step "
            ".with_output_types(tuple[KeyType, Result])"
        )
    return element


def _by_key(
    element: Any, are_partial: bool, pane: Any = beam.DoFn.PaneInfoParam
) -> tuple[bytes, Any]:
    """Each result with its rank among its window's panes."""
    key, result = windowing.key_and_value(element)
    return _encoded(key), ((result.count if are_partial else 0, pane.index), result)


def _encoded(key: Any) -> bytes:
    return bytes(_KEYS.encode(key))


_KEYS = beam.coders.FastPrimitivesCoder().as_deterministic_coder("Assign")


def _split(element: Any) -> tuple[Any, Any]:
    return (element[0], element[1]) if kinds.is_pair(element) else (windowing.NO_KEY, element)


def _serving(key: Any, results: Any) -> bytes:
    """The key of the result that serves a row's key."""
    return _encoded(key if list(results[_encoded(key)]) else windowing.NO_KEY)


def _best_result(key: bytes, results: Any) -> Result | None:
    panes = list(results[key])
    return max(panes, key=lambda pane: pane[0])[1] if panes else None


def _by_result(
    element: Any,
    results: Any,
    moment: Any = beam.DoFn.TimestampParam,
    window: Any = beam.DoFn.WindowParam,
) -> Any:
    return _serving(_split(element)[0], results), (element, (moment, [window]))


def _label_together(
    group: tuple[bytes, Iterable[Any]],
    results: Any,
    fields: Fields,
    constraint: Mapping[str, Any],
    every_name: bool,
) -> Iterator[Any]:
    """Each row goes back to the time and the window that it had."""
    labelling = Labelling(_best_result(group[0], results), fields, constraint)
    tables: list[Any] = []
    singles: list[Any] = []
    for element, place in group[1]:
        read = _readable(_split(element)[1], labelling)
        (tables if kinds.is_table(read) else singles).append((element, place, read))
    blocks = [read for _, _, read in tables] + [[read for _, _, read in singles]]
    *of_tables, of_singles = labelling.together(blocks)
    for (element, place, _), added in zip(tables, of_tables, strict=True):
        yield WindowedValue(_keyed_as(element, _with_columns(_split(element)[1], added)), *place)
    for (element, place, _), values in zip(singles, _by_row(of_singles, every_name), strict=True):
        yield WindowedValue(_keyed_as(element, _with_values(_split(element)[1], values)), *place)


class _Label(Gathering):
    def __init__(self, fields: Fields, every_name: bool) -> None:
        super().__init__()
        self._fields = fields
        self._every_name = every_name

    def start_bundle(self) -> None:
        super().start_bundle()
        self._labellings: dict[Any, Labelling] = {}

    def process(
        self,
        element: Any,
        results: Any,
        window: Any = beam.DoFn.WindowParam,
        held: Any = beam.DoFn.WindowedValueParam,
    ) -> Iterator[Any]:
        key = _split(element)[0]
        slot = _encoded(key), window
        if (labelling := self._labellings.get(slot)) is None:
            result = _best_result(_serving(key, results), results)
            labelling = self._labellings[slot] = Labelling(result, self._fields, {})
        held = WindowedValue(element, held.timestamp, [window], held.pane_info)
        yield from self._labelled(held, labelling, slot)

    def _labelled(self, held: WindowedValue, labelling: Labelling, slot: Any) -> Iterator[Any]:
        """A single row waits for others of its slot, which have the same labelling."""
        row = _split(held.value)[1]
        read = _readable(row, labelling)
        if kinds.is_table(read):
            yield held.with_value(_keyed_as(held.value, _with_columns(row, labelling.of(read))))
        else:
            yield from self.hold((held, row, read, labelling), row, (slot, kinds.is_row(read)))

    def release(self, waiting: list[Any]) -> Iterator[Any]:
        added = waiting[0][3].of([read for _, _, read, _ in waiting])
        for (held, row, _, _), values in zip(
            waiting, _by_row(added, self._every_name), strict=True
        ):
            yield held.with_value(_keyed_as(held.value, _with_values(row, values)))


class _LabelByLatest(_Label):
    """Takes a key's results with their ranks, and its rows with none. Savepoints hold its state."""

    _RANK = userstate.ReadModifyWriteStateSpec("rank", beam.coders.FastPrimitivesCoder())
    _RESULT = userstate.ReadModifyWriteStateSpec("result", beam.coders.PickleCoder())

    def process(
        self,
        element: Any,
        moment: Any = beam.DoFn.TimestampParam,
        best_rank: Any = beam.DoFn.StateParam(_RANK),
        best: Any = beam.DoFn.StateParam(_RESULT),
    ) -> Iterator[Any]:
        key, (rank, value) = element
        known = best_rank.read() or ()
        if rank is None:
            if (slot := (key, known)) not in self._labellings:
                self._labellings[slot] = Labelling(best.read(), self._fields, {})
            held = WindowedValue(value, moment, [GlobalWindow()])
            yield from self._labelled(held, self._labellings[slot], slot)
        elif rank > known:
            best_rank.write(rank)
            best.write(value)


def _readable(row: Any, labelling: Labelling) -> Any:
    read = labelling.reader.picked(row) if labelling.reader.fields.point else row
    if not kinds.is_table(read) and (isinstance(read, Updates) or np.ndim(read) > 1):
        raise InputError("Assign takes rows, points or tables, and no arrays or Updates")
    return read


def _by_row(added: Added, every_name: bool) -> Iterator[dict[str, Any]]:
    """A schema cannot depend on the result, so with one, every name is there."""
    absent = dict.fromkeys(_TYPES if every_name else ())
    for values in zip(*added.values(), strict=True):
        yield absent | dict(zip(added, values, strict=True))


def _keyed_as(element: Any, row: Any) -> Any:
    return (element[0], row) if kinds.is_pair(element) else row


def _free(name: str, present: Any) -> str:
    return f"assigned_{name}" if name in present else name


def _with_values(row: Any, values: dict[str, Any]) -> Any:
    fields = kinds.fields_of(row) if kinds.is_row(row) else {"element": row}
    labelled = {**fields, **{_free(name, fields): value for name, value in values.items()}}
    return labelled if isinstance(row, Mapping) else beam.Row(**labelled)


def _with_columns(table: Any, added: Added) -> Any:
    if isinstance(table, pa.Table | pa.RecordBatch):
        for name, values in added.items():
            column = pa.array(values, pa.from_numpy_dtype(_TYPES[name]))
            table = table.append_column(_free(name, table.column_names), column)
        return table
    columns = {_free(name, table.columns): values for name, values in added.items()}
    if hasattr(table, "iloc"):
        return table.assign(**columns)
    return table.hstack(type(table)(columns))


def _schema_names(rows: beam.PCollection) -> list[tuple[str, Any]]:
    """The fields of the rows' schema, if they have one."""
    if hints.parts_of(rows):
        return []
    try:
        return list(schemas.named_fields_from_element_type(rows.element_type))
    except (TypeError, ValueError):
        return []


def _labelled_type(fields: list[tuple[str, Any]]) -> Any:
    if not fields:
        return Any
    present = [name for name, _ in fields]
    added = [(_free(name, present), Optional[kind]) for name, kind in _TYPES.items()]  # noqa: UP045
    return RowTypeConstraint.from_fields([*fields, *added])
