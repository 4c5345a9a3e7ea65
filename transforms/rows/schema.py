"""Which column plays which role, settled once for a job from the top of its input."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import MAX_DIMENSION, whole
from pointsketch.transforms.rows import defaults, envelope, numbers, ops, order
from pointsketch.transforms.rows.chunk import Chunk, Wanted
from pointsketch.transforms.rows.lists import usual_length
from pointsketch.transforms.rows.names import find, fold, listing, require

_ABOUT_CHANGES = re.compile(
    r"_change_(type|ordinal)|_commit_(version|timestamp|snapshot_id)|ar_h_\w+"
    r"|__(op|deleted|lsn|scn|txid|ts_[mun]s|source_\w+|table|db|schema|file|pos|row)"
)
"""The columns that Delta, Iceberg, AWS DMS and unwrapped Debezium add to a table's own."""

_ELEMENT = re.compile(r"(.+)\[\d+\]")


@dataclass(frozen=True)
class Schema:
    """`columns` are the coordinates. Those in `lengths` are arrays, each of that many numbers."""

    columns: tuple[str, ...] = ()
    lengths: Mapping[str, int] = field(default_factory=dict)
    as_points: bool = True
    as_items: bool = False
    own_numbers: tuple[str, ...] = ()
    own_labels: tuple[str, ...] = ()
    op: str | None = None
    weight: str | None = None
    key: str | None = None
    time: str | None = None
    id: str | None = None
    position: str | None = None
    primary_key: tuple[str, ...] = ()
    left_out: Mapping[str, str] | None = None
    """If the coordinates were not named: why each other column is none."""

    seen: frozenset[str] = frozenset()
    """The folded names of the columns at the top of the input, if that was looked at."""

    @property
    def chosen(self) -> bool:
        """Whether the user named the coordinates."""
        return self.left_out is None

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The name of each coordinate, with arrays spelt out as v[0], v[1] and so on."""
        return tuple(
            f"{name}[{j}]" if name in self.lengths else name
            for name in self.columns
            for j in range(self.lengths.get(name, 1))
        )

    @property
    def roles(self) -> tuple[str, ...]:
        """The columns that have a role other than coordinate."""
        shared = self.op, self.weight, self.key, self.time, self.id, self.position
        return (*self.own_numbers, *self.own_labels, *self.primary_key, *filter(None, shared))

    @property
    def wanted(self) -> Wanted:
        verbatim = (*self.primary_key, *filter(None, [self.id]))
        optional: tuple[str, ...] = () if self.op else ops.MARKED_COLUMNS
        if self.primary_key:
            verbatim += (self.position,) if self.position else ()
            optional += (*order.POSITION_COLUMNS, order.TIME_COLUMN)
        names = dict.fromkeys((*self.columns, *self.roles))
        if self.op and (self.primary_key or fold(self.op) in ops.MARKED_COLUMNS):
            del names[self.op]  # a table's first load has no ops
            optional += (self.op,)
        texts = {*self.own_labels, self.op, self.key, self.time, *verbatim, *self.lengths}
        texts |= set(self.columns if self.as_items else ())
        numeric = (*self.columns, *self.own_numbers, *filter(None, (self.weight, self.position)))
        plain = tuple(name for name in numeric if name not in texts)
        return Wanted(tuple(names), plain, optional, verbatim, self.primary_key)

    def is_about_changes(self, name: str) -> bool:
        """Whether a change feed added the column to those of its table."""
        if self.op == envelope.OP and name.startswith(envelope.PREFIX):
            return True
        return bool(_ABOUT_CHANGES.fullmatch(fold(name)))

    def with_coordinates(self, coordinates: Sequence[str]) -> "Schema":
        """The inverse of `coordinates`, for names that come from a sketch or a result."""
        lengths: dict[str, int] = {}
        columns: list[str] = []
        for name in coordinates:
            element = _ELEMENT.fullmatch(name)
            if element and name == f"{element[1]}[{lengths.get(element[1], 0)}]":
                lengths[element[1]] = lengths.get(element[1], 0) + 1
                name = element[1]
            if name not in columns:
                columns.append(name)
        return replace(self, columns=tuple(columns), lengths=lengths)

    def fitted(self, chunk: Chunk, complete: bool) -> "Schema":
        """Fill in what the job left open. `complete` says that the chunk has every column."""
        table, names = chunk.table, chunk.table.column_names
        schema = replace(self, op=self.op or ops.marked_among(names))
        _refuse_envelopes(table, schema.op)
        for name in schema.wanted.names if complete else ():
            require(name, names)
        if not schema.columns:
            schema = schema._with_default_columns(chunk)
        columns = tuple(find(name, names) or name for name in schema.columns)
        targets = set(map(fold, schema.own_numbers))
        if len(set(columns)) < len(columns) or targets.intersection(map(fold, columns)):
            raise InputError("a column is named twice among the coordinates and the target")
        lengths = {
            name: n for name in columns if name in names and (n := usual_length(table[name]))
        }
        filled = [field.name for field in table.schema if not pa.types.is_null(field.type)]
        seen = frozenset(map(fold, (*filled, *columns, *schema.roles)))
        schema = replace(schema, columns=columns, lengths=lengths | dict(schema.lengths), seen=seen)
        whole("the number of coordinates", len(schema.coordinates), 1, MAX_DIMENSION)
        return schema

    def _with_default_columns(self, chunk: Chunk) -> "Schema":
        names, taken = chunk.table.column_names, set(map(fold, self.roles))
        present = set(names)
        free = {
            name: column
            for name, column in zip(names, chunk.table.columns, strict=True)
            if fold(name) not in taken
            and not self.is_about_changes(name)
            and not ("." in name and name.rpartition(".")[0] in present)  # a part of a vector
        }
        reasons = {name: defaults.reason_against(name, free[name], chunk.aside) for name in free}
        columns = [name for name, reason in reasons.items() if reason is None]
        if not (columns and self.as_points):  # ids and times are items, or all that there is
            usable = None, defaults.ID, defaults.EPOCH, defaults.CATEGORY
            columns = [n for n in free if reasons[n] in usable and defaults.holds_numbers(free[n])]
        if not columns and not self.as_points:
            columns = [n for n in free if reasons[n] not in (defaults.INDEX, defaults.PARTITION)]
        if not columns:
            raise InputError(
                f"found no numeric column among {listing(list(free) or names, 20)}; "
                f"name them with --columns{self._hint_at_decimals(chunk.table)}"
            )
        left_out = {name: why for name, why in reasons.items() if why and name not in columns}
        return replace(self, columns=tuple(require(n, names) for n in columns), left_out=left_out)

    def _hint_at_decimals(self, table: pa.Table) -> str:
        texts = (column for column in table.columns if numbers.is_text(column.type))
        samples = (column.drop_null()[:20].to_pylist() for column in texts)
        if self.op == envelope.OP and any(map(numbers.look_encoded, samples)):
            return ", and set decimal.handling.mode to double or string"
        return ""


def _refuse_envelopes(table: pa.Table, op: str | None) -> None:
    """Read as rows, their deletes would count as inserts."""
    names = table.column_names
    has_images = any(name.startswith(("after", "before")) for name in names)
    if "payload.op" in names or (not op and "op" in names and has_images):
        raise InputError("these are Debezium envelopes; give --format debezium")
    if not op and names.count("type") == 1 and any(name.startswith("data.") for name in names):
        kinds = set(numbers.as_text(table["type"]).unique().to_pylist())
        if kinds & {"update", "delete"}:
            raise InputError(
                "these are Maxwell records, whose op is in 'type'; give --format maxwell, and "
                "name the columns without 'data.'"
            )
