"""From a user's rows and tables to updates, through the command's own checks."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from pointsketch.sketches import (
    F2Sketch,
    ImprovingF2Sketch,
    InputError,
    KMeansSketch,
    Notice,
    RegressionSketch,
    SignSketch,
    Sketch,
    Updates,
)
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    Ints,
    latitude_first,
    space_of,
)
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.alike import alike_rows
from pointsketch.transforms.elements.fields import POINT, Fields
from pointsketch.transforms.rows import (
    Batch,
    Chunk,
    Decoded,
    Intake,
    Schema,
    Spelling,
    Tally,
    about_columns,
    decode,
    envelope,
    find,
    fold,
    listing,
    ops,
    spelt_out,
)

ADVICE = ". To set bad rows aside and go on, use with_exception_handling()"
_TELLING_OPS = "+u", "-u", "dead_rows"
"""The counts that a result needs. A flag for deleted rows is left out, as `Upsert` writes one."""

_DOUBTED_ROWS = 50
"""So many rows at a time are looked at, whole, for fields that seem to have a role."""


@dataclass(frozen=True)
class Shape:
    """What a sketch asks of a row."""

    width: int | None = None
    """The number of a point's coordinates, if that is fixed."""
    names: tuple[str, ...] = ()
    as_items: bool = False
    extras: tuple[str, ...] = ()
    metric: str = EUCLIDEAN
    is_regression: bool = False
    takes_fractions: bool = False
    missing: tuple[float, ...] | None = None
    weight_step: float | None = None
    kept: tuple[tuple[str, ...], tuple[str, ...]] = (), ()
    """The text and the measures that it keeps."""
    notices: tuple[Notice, ...] = ()
    """About the choice of `names`, if a first pass made that."""

    @classmethod
    def of(cls, like: Sketch[Any]) -> "Shape":
        if isinstance(like, F2Sketch | ImprovingF2Sketch):
            return cls(as_items=True, extras=like.extras)
        grid = space_of(like)
        if isinstance(like, KMeansSketch):
            width = grid.width
        else:
            width = len(grid.lower) if grid else like.describe()["spec"].get("dimension")
        return cls(
            width,
            like.columns or (),
            extras=like.extras,
            metric=grid.metric if grid else EUCLIDEAN,
            is_regression=isinstance(like, RegressionSketch | SignSketch),
            takes_fractions=isinstance(like, RegressionSketch),
            missing=grid.missing if grid else None,
            weight_step=grid.weight_step if grid else None,
            kept=(like.kept_columns, like.measure_columns),
        )


@dataclass(eq=False)
class CheckedRows:
    """What some rows came to."""

    updates: Updates
    rows: Ints
    """For each update, its place among the rows that were read."""
    reasons: dict[int, str] = field(default_factory=dict)
    """Why each of the other rows is bad."""
    tally: Tally = field(default_factory=Tally)
    schema: Schema | None = None


class RowReader:
    """Reads rows with named fields, and tables. It raises `InputError` if none can be read."""

    def __init__(self, fields: Fields, shape: Shape) -> None:
        if shape.metric == "geo":
            fields = replace(fields, columns=latitude_first(fields.columns))
        if any(shape.kept):
            fields = replace(fields, keep_columns=shape.kept[0], measure_columns=shape.kept[1])
        self.fields = fields
        self.shape = shape
        fields = replace(fields, columns=spelt_out(fields.columns, shape.names))
        self._columns = (POINT,) if fields.point and fields.roles else fields.columns or shape.names
        named = [fold(name) for name in (*self._columns, *fields.roles)]
        self._named = {*named, *map(_top_field, named)}
        self._intake = Intake(
            as_items=shape.as_items,
            group=fields.group_column,
            positioned=bool(fields.position_column),
        )

    def picked(self, element: Any) -> Any:
        """The element as it is to be read, given that there is a `point` function."""
        assert self.fields.point is not None
        point = self.fields.point(element)
        if not self.fields.roles:
            return point
        if isinstance(point, kinds.SCALARS) and not self.shape.as_items:
            point = [point]
        return {**kinds.fields_of(element), POINT: point}

    def reads(self, element: Any) -> bool:
        """Whether it goes by names. A tuple or table of items that nobody named is taken whole."""
        whole = self.shape.as_items and not (self._columns or self.fields.roles)
        if kinds.is_row(element):
            return not (whole and isinstance(element, tuple))
        return kinds.is_table(element) and not (whole and not _may_have_ops(element))

    def read_rows(self, rows: Sequence[Any]) -> CheckedRows:
        records = rows if set(map(type, rows)) == {dict} else list(map(kinds.fields_of, rows))
        names = list(records[0])
        names += sorted(set().union(*records).difference(names), key=str)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"a row's fields must have text as names, not {names!r:.80}")
        # Other fields may be large, and are of no use unless they could say what a row is.
        used = [name for name in names if self._is_used(name)]
        small = [n for n in names if n not in used and isinstance(records[0].get(n), str | bool)]
        table = kinds.table_of_rows(records, used or names)
        others = kinds.table_of_rows(records[:_DOUBTED_ROWS], small) if used and small else None
        schema = self.schema_of(table)
        read = {_top_field(name) for name in (*schema.columns, *schema.roles)}
        numeric = set() if schema.as_items else set(map(_top_field, schema.columns))
        numeric -= set(map(_top_field, (*schema.roles, *schema.categories)))
        groups = alike_rows(
            records,
            table,
            [name for name in names if _top_field(name) in read],
            [name for name in names if _top_field(name) in numeric],
        )
        if len(groups) == 1:
            return self._checked(_decoded(table, groups[0], schema), schema, table, others)
        tables = (kinds.table_of_rows([records[i] for i in g], used or names) for g in groups)
        parts = [_decoded(*group, schema) for group in zip(tables, groups, strict=True)]
        return self._checked(_joined(parts), schema, table, others)

    def read_table(self, table: Any) -> CheckedRows:
        schema = self.schema_of(table := kinds.as_arrow(table))
        return self._checked(_decoded(table, np.arange(len(table)), schema), schema, table, None)

    def _is_used(self, name: str) -> bool:
        if not self._columns or ops.has_likely_name(name) or name.startswith(envelope.PREFIX):
            return True
        return fold(name) in self._named

    def _checked(
        self, decoded: Decoded, schema: Schema, table: pa.Table, others: pa.Table | None
    ) -> CheckedRows:
        marks = filter(ops.is_deletion_mark, table.column_names)
        blank = [name for name in marks if not ops.any_deleted(name, table[name])]
        tally = Tally.of(**{op: decoded.tally[op] for op in _TELLING_OPS if decoded.tally[op]})
        tally.note(about_columns(schema, table.drop_columns(blank)))
        tally.note(about_columns(schema, others) if others else ())
        return CheckedRows(
            self._intake.updates(
                decoded.batch.in_weights(self.shape.weight_step), any(self.shape.kept)
            ),
            decoded.batch.rows - 1,
            {(reject.row or 0) - 1: reject.reason for reject in decoded.rejects},
            tally,
            schema,
        )

    def schema_of(self, table: pa.Table) -> Schema:
        fields, width, names = self.fields, self.shape.width, table.column_names
        chunk = Chunk("", table, np.arange(len(table)) + 1)
        roles = Schema(
            as_points=not self.shape.as_items,
            as_items=self.shape.as_items,
            own_labels=tuple(self._intake.own_labels),
            shown=fields.keep_columns,
            measures=fields.measure_columns,
            op=fields.op_column or find(envelope.OP, names),
            weight=fields.weight_column,
            position=fields.position_column,
            metric=self.shape.metric,
            verbatim=True,  # here text is text, and no row's reading may depend on the others
            takes_fractions=self.shape.takes_fractions,
            missing=self.shape.missing,
            weight_step=self.shape.weight_step,
        )
        schema = self._with_columns(roles, names).fitted(chunk, complete=True)
        schema = replace(schema, is_regression=self.shape.is_regression)
        if width and len(schema.columns) == 1 and schema.lengths:
            schema = replace(schema, lengths={schema.columns[0]: width})
        if width and len(schema.coordinates) != width:
            raise InputError(
                f"the sketch takes points of {width} coordinates, and the fields "
                f"{listing(schema.columns, 12)} give {len(schema.coordinates)}; "
                "choose them with `columns`"
            )
        return schema

    def _with_columns(self, roles: Schema, names: Sequence[str]) -> Schema:
        if set(self._columns) - set(names):
            return roles.with_coordinates(self._columns)
        taken = set(map(fold, roles.roles))
        free = tuple(n for n in names if fold(n) not in taken and not roles.is_about_changes(n))
        all_fit = not self._columns and len(free) == self.shape.width and roles.metric != "geo"
        return replace(roles, columns=free if all_fit else self._columns)


@lru_cache(maxsize=4096)
def _top_field(column: str) -> str:
    """The folded name of the field that holds a column, which may be nested or an element."""
    return re.split(r"[.\[=]", fold(column))[0]


def _decoded(table: pa.Table, rows: Ints, schema: Schema) -> Decoded:
    return decode(Chunk("", table, rows + 1), schema, Spelling(), None)


def _joined(parts: list[Decoded]) -> Decoded:
    """With the rows in their order again."""
    batch = Batch.concatenate([part.batch for part in parts])
    rejects = [reject for part in parts for reject in part.rejects]
    return Decoded(batch[np.argsort(batch.rows)], rejects, Tally.total(p.tally for p in parts))


def first_fault(reasons: Mapping[int, str], rows: Any, advice: str | None = ADVICE) -> InputError:
    """The error for the first bad one among some rows, or of a block."""
    index = min(reasons)
    shown = kinds.rows_of(kinds.taken(rows, [index]))[0] if kinds.is_table(rows) else rows[index]
    return InputError(f"{reasons[index]}, in the row {shown!r:.200}{advice or ''}")


def _may_have_ops(table: Any) -> bool:
    names = table.column_names if hasattr(table, "column_names") else table.columns
    return any(map(ops.has_likely_name, names))
