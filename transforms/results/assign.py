"""Labelling rows by the results of the same pipeline."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Optional, Unpack

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints import schemas
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.windowed_value import WindowedValue

from pointsketch.sketches import InputError, Regression, Result, Updates
from pointsketch.transforms import hints, windowing
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.fields import ColumnsAndRoles, Fields
from pointsketch.transforms.elements.reader import RowReader, Shape, first_fault
from pointsketch.transforms.gathering import Gathering
from pointsketch.transforms.labels.choosing import labeller_of
from pointsketch.transforms.results.origins import space_of
from pointsketch.transforms.rows.batch import POINTS, Batch
from pointsketch.transforms.rows.intake import Intake

_TYPES: dict[str, Any] = {
    "label": int,
    "distance": float,
    "cluster_id": int,
    "outlier": bool,
    "prediction": float,
}
_Added = Mapping[str, list[Any]]


class Assign(beam.PTransform):
    """Adds to each row what its key's and window's result says of it.

    That is its `label` (the index of its center, or its side of a cut) and its `distance`. After
    `TrackClusters` it is also the `cluster_id`, for k-center with outliers whether it is an
    `outlier`, and for a regression the `prediction`. A row that has no result gets None. A name
    that the row has already gets `assigned_` before it.

    A dict stays a dict, a table a table, and a keyed pair a pair. Any other row becomes a
    `beam.Row` with its fields. A bare point, or an object that only `point` can read, becomes the
    field `element` of one.

    Args:
        results: A PCollection of results or of (key, result) pairs, in the rows' windows or in the
            global one. A result with no key serves every row. Of several panes, the last counts.
        **roles: What the fields mean, as for `SketchFn`. By default the columns are the result's.

    Raises:
        InputError: A row's point cannot be read, or the result labels no rows.

    Example:
        >>> from pointsketch.transforms import KMeans
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([{"x": 1}, {"x": 3}, {"x": 90}])
        ...     _ = rows | Assign(rows | KMeans.Globally(k=2)) | beam.Map(print)
        {'x': 1, 'label': 0, 'distance': 1.0}
        {'x': 3, 'label': 0, 'distance': 1.0}
        {'x': 90, 'label': 1, 'distance': 0.0}
    """

    def __init__(self, results: beam.PCollection, **roles: Unpack[ColumnsAndRoles]) -> None:
        super().__init__()
        self._results = results
        self._fields = Fields.of(dict(roles))

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        by_key = beam.Map(_by_key).with_output_types(tuple[bytes, Any])
        results = beam.pvalue.AsMultiMap(self._results | "ByKey" >> by_key)
        names = _schema_names(rows)
        label = beam.ParDo(_Label(self._fields, every_name=bool(names)), results)
        return rows | "Label" >> label.with_output_types(_labelled_type(names))

    def display_data(self) -> dict[str, Any]:
        return dict(self._fields.display_data())


def _by_key(element: Any, pane: Any = beam.DoFn.PaneInfoParam) -> tuple[bytes, Any]:
    key, result = windowing.key_and_value(element)
    return _encoded(key), (pane.index, result)


def _encoded(key: Any) -> bytes:
    return bytes(_KEYS.encode(key))


_KEYS = beam.coders.FastPrimitivesCoder().as_deterministic_coder("Assign")


class _Label(Gathering):
    def __init__(self, fields: Fields, every_name: bool) -> None:
        super().__init__()
        self._fields = fields
        self._every_name = every_name

    def start_bundle(self) -> None:
        super().start_bundle()
        self._labellings: dict[Any, _Labelling] = {}

    def process(
        self,
        element: Any,
        results: Any,
        window: Any = beam.DoFn.WindowParam,
        held: Any = beam.DoFn.WindowedValueParam,
    ) -> Iterator[Any]:
        key, row = element if kinds.is_pair(element) else (windowing.NO_KEY, element)
        slot = _encoded(key), window
        if (labelling := self._labellings.get(slot)) is None:
            panes = list(results[slot[0]]) or list(results[_encoded(windowing.NO_KEY)])
            result = max(panes, key=lambda pane: pane[0])[1] if panes else None
            labelling = self._labellings[slot] = _Labelling(result, self._fields)
        held = WindowedValue(element, held.timestamp, [window], held.pane_info)
        read = labelling.reader.picked(row) if self._fields.point else row
        if kinds.is_table(read):
            yield _in_place(held, _with_columns(row, labelling.of_table(read)))
        elif isinstance(read, Updates) or np.ndim(read) > 1:
            raise InputError("Assign takes rows, points or tables, and no arrays or Updates")
        else:
            yield from self.hold((held, row, read, labelling), row, (slot, kinds.is_row(read)))

    def release(self, waiting: list[Any]) -> Iterator[Any]:
        added = waiting[0][3].of_rows([read for _, _, read, _ in waiting])
        if self._every_name:  # a schema cannot depend on the result
            added = {name: added.get(name, [None] * len(waiting)) for name in _TYPES}
        for (held, row, _, _), *values in zip(waiting, *added.values(), strict=True):
            yield _in_place(held, _with_values(row, dict(zip(added, values, strict=True))))


class _Labelling:
    """One result, ready to label rows."""

    def __init__(self, result: Result | None, fields: Fields) -> None:
        self._ids = result.cluster_ids if result else None
        self._labeller = None
        origin = result._origin if result else None
        columns = origin.columns or () if origin else ()
        if isinstance(result, Regression):
            columns = columns[:-1]
        width = len(origin.scale) if origin and origin.scale else None
        # A weight matters to a rule with capacities, and an op to nothing.
        self.reader = RowReader(replace(fields, op_column=None), Shape(width, columns))
        if result is not None and result.status == "ok":
            self._labeller = labeller_of(
                result, space_of(result), Intake(group=fields.group_column)
            )
            if self._labeller is None:
                raise InputError(
                    f"a {type(result).__name__} has no centers or cut to label rows by"
                )

    def of_rows(self, rows: list[Any]) -> _Added:
        if self._labeller is None:
            return _unlabelled(len(rows))
        if not kinds.is_row(rows[0]):
            return self._labels(Updates(kinds.as_points(rows, self.reader.shape.width)))
        return self._checked(self.reader.read_rows(rows), rows)

    def of_table(self, table: Any) -> _Added:
        if self._labeller is None or not len(table):
            return _unlabelled(len(table))
        return self._checked(self.reader.read_table(table), table)

    def _checked(self, reading: Any, rows: Any) -> _Added:
        if reading.reasons:
            raise first_fault(reading.reasons, rows, advice=None)
        return self._labels(reading.updates)

    def _labels(self, updates: Updates) -> _Added:
        assert self._labeller is not None
        count = len(updates.points)
        arrays: dict[Any, Any] = {POINTS: updates.points}
        if updates.groups is not None:
            arrays["label", self.reader.fields.group_column] = updates.groups
        weights = np.abs(np.broadcast_to(updates.weights, count)).astype(np.int64)
        labels = self._labeller.label(Batch("", np.arange(count), weights, arrays))
        added = {name: values.tolist() for name, values in labels.columns().items()}
        if ids := self._ids:
            added["cluster_id"] = [ids[label] if label >= 0 else None for label in added["label"]]
        return added


def _unlabelled(count: int) -> _Added:
    return {"label": [None] * count, "distance": [None] * count}


def _in_place(held: WindowedValue, row: Any) -> WindowedValue:
    return held.with_value((held.value[0], row) if kinds.is_pair(held.value) else row)


def _free(name: str, present: Any) -> str:
    return f"assigned_{name}" if name in present else name


def _with_values(row: Any, values: dict[str, Any]) -> Any:
    fields = kinds.fields_of(row) if kinds.is_row(row) else {"element": row}
    labelled = {**fields, **{_free(name, fields): value for name, value in values.items()}}
    return labelled if isinstance(row, Mapping) else beam.Row(**labelled)


def _with_columns(table: Any, added: _Added) -> Any:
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
