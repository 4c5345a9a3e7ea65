"""Which column plays which role, settled once for a job from the top of its input."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    MAX_DIMENSION,
    Setting,
    Voice,
    as_argument,
    latitude_first,
    weight_step_for,
    whole,
)
from pointsketch.transforms.rows import (
    defaults,
    envelope,
    geography,
    items,
    numbers,
    ops,
    order,
    places,
    predictors,
    times,
)
from pointsketch.transforms.rows.chunk import Chunk, Wanted
from pointsketch.transforms.rows.lists import usual_length
from pointsketch.transforms.rows.names import find, fold, listing
from pointsketch.transforms.rows.windows import Windowing

_ABOUT_CHANGES = re.compile(
    r"_change_(type|ordinal)|_commit_(version|timestamp|snapshot_id)|ar_h_\w+|__\$\w+"
    r"|__(op|deleted|lsn|scn|txid|ts_[mun]s|source_\w+|table|db|schema|file|pos|row)"
)
"""The columns that Delta, Iceberg, AWS DMS, SQL Server and Debezium add to a table's own."""

_CATEGORY = re.compile(r"([^=]+)=(.+)", re.DOTALL)
_ELEMENT = re.compile(r"(.+)\[\d+\]")


@dataclass(frozen=True)
class Schema:
    """`columns` are the coordinates. Those in `lengths` are arrays, each of that many numbers."""

    columns: tuple[str, ...] = ()
    lengths: Mapping[str, int] = field(default_factory=dict)
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The columns of text, with the values that are coordinates; none until those are learnt."""

    missing: tuple[float, ...] | None = None
    """What a blank takes in each coordinate, or in all."""

    weight_step: float | None = None
    """Weights are counted in these steps, and so need not be whole."""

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

    metric: str = EUCLIDEAN
    """It guides the choice of the coordinates, and their order."""

    kept: tuple[str, ...] = ()
    """The user's own columns, which go along with each row."""

    shown: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    """The text and the numbers that a sketch keeps with each point. They may be missing."""

    verbatim: bool = False
    """Whether items that spell one number in different ways are different items."""

    is_regression: bool = False
    """Whether flags and times count as numbers."""

    kinds: Mapping[str, str] = field(default_factory=dict)
    """In a regression: which columns of text hold flags, and which times."""

    takes_fractions: bool = False
    """Whether a weight need not be whole."""

    windowing: Windowing | None = None
    """The job's windows, if they are known, for the warnings about deletes."""

    watched: tuple[str, ...] = ()
    """Unused columns of deletion times that hold none at the top of the input."""

    day_first: bool | None = None
    """Whether the top of the input shows that its dates begin with the day."""

    voice: Voice = as_argument
    """How its errors, and the reasons for bad rows, spell a setting."""

    @property
    def chosen(self) -> bool:
        """Whether the user named the coordinates."""
        return self.left_out is None

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The name of each coordinate: an array's are like v[0], and a category's like plan=pro."""
        return tuple(each for name in self.columns for each in self._coordinates_of(name))

    def _coordinates_of(self, name: str) -> Sequence[str]:
        if name in self.lengths:
            return [f"{name}[{j}]" for j in range(self.lengths[name])]
        return [f"{name}={value}" for value in self.categories.get(name, ())] or [name]

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that make the key."""
        if not self.key:
            return ()
        return (
            (self.key,)
            if fold(self.key) in self.seen
            else tuple(map(str.strip, self.key.split(",")))
        )

    @property
    def roles(self) -> tuple[str, ...]:
        """The columns that have a role other than coordinate."""
        shared = self.op, self.weight, *self.keys, self.time, self.id, self.position
        own = *self.own_numbers, *self.own_labels, *self.primary_key, *self.kept
        own += (*self.shown, *self.measures)
        return (*own, *filter(None, shared))

    @property
    def number_roles(self) -> tuple[tuple[str, str], ...]:
        """A batch's roles for its columns of numbers, besides the coordinates."""
        return (
            *(("number", n) for n in self.own_numbers),
            *(("measure", n) for n in self.measures),
        )

    @property
    def text_roles(self) -> tuple[tuple[str, str], ...]:
        return (*(("label", n) for n in self.own_labels), *(("shown", n) for n in self.shown))

    @property
    def wanted(self) -> Wanted:
        verbatim = (*self.primary_key, *filter(None, [self.id]))
        verbatim += tuple(n for n in self.shown if n not in (*self.columns, *self.measures))
        optional: tuple[str, ...] = () if self.op else (*ops.MARKED_COLUMNS, *self.watched)
        if self.primary_key:
            verbatim += (self.position,) if self.position else ()
            optional += (*order.POSITION_COLUMNS, order.TIME_COLUMN)
        names = dict.fromkeys((*self.columns, *self.roles))
        if self.op and (self.primary_key or fold(self.op) in ops.MARKED_COLUMNS):
            del names[self.op]  # a table's first load has no ops
            optional += (self.op,)
        texts = {
            *self.own_labels,
            self.op,
            *self.keys,
            *self.categories,
            self.time,
            *verbatim,
            *self.lengths,
            *self.kinds,
        }
        texts |= set(self.columns if self.as_items else ())
        numeric = (*self.columns, *self.own_numbers, *filter(None, (self.weight, self.position)))
        plain = tuple(name for name in numeric if name not in texts)
        return Wanted(tuple(names), plain, optional, verbatim, self.primary_key, self.lengths)

    def is_about_changes(self, name: str) -> bool:
        """Whether a change feed added the column to those of its table."""
        if self.op == envelope.OP and name.startswith(envelope.PREFIX):
            return True
        return bool(_ABOUT_CHANGES.fullmatch(fold(name)))

    def with_coordinates(self, coordinates: Sequence[str]) -> "Schema":
        """The inverse of `coordinates`, for names that come from a sketch or a result."""
        lengths: dict[str, int] = {}
        columns: list[str] = []
        categories: dict[str, tuple[str, ...]] = {}
        for name in coordinates:
            element = _ELEMENT.fullmatch(name)
            if element and name == f"{element[1]}[{lengths.get(element[1], 0)}]":
                lengths[element[1]] = lengths.get(element[1], 0) + 1
                name = element[1]
            elif (category := _CATEGORY.fullmatch(name)) and category[1] not in columns[:-1]:
                categories[category[1]] = (*categories.get(category[1], ()), category[2])
                name = category[1]
            if name not in columns:
                columns.append(name)
        return replace(self, columns=tuple(columns), lengths=lengths, categories=categories)

    def for_places(self) -> "Schema":
        """Under the geo metric: with the latitude first, and a column of points as its two axes."""
        if self.metric != "geo" or self.lengths:
            return self
        if len(self.columns) == 1:
            place = self.columns[0].removesuffix(".coordinates").removesuffix(".wkb")
            return replace(self, columns=geography.axes_of(place))
        return replace(self, columns=latitude_first(self.columns))

    def fitted(self, chunk: Chunk, complete: bool) -> "Schema":
        """Fill in what the job left open. `complete` says that the chunk has every column."""
        table, names = chunk.table, chunk.table.column_names
        schema = replace(self, op=self.op or ops.marked_among(names))
        _refuse_envelopes(table, schema.op, self.voice)
        schema = replace(schema._without_categories_in(names), seen=frozenset(map(fold, names)))
        schema = schema._with_axes(table)
        if complete:
            schema.wanted.among(names)
        if not schema.columns:
            schema = schema._with_default_columns(chunk)
        columns = tuple(
            name if name in schema.categories else find(name, names) or name
            for name in schema.columns
        )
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
        if len(columns) == 2:
            schema = schema.for_places()
        return schema._with_readings(chunk)

    def _without_categories_in(self, names: Sequence[str]) -> "Schema":
        """A table may have its own columns with names such as plan=pro."""
        own = {n for n in self.categories if find(self._coordinates_of(n)[0], names)}
        spelt = (self._coordinates_of(n) if n in own else [n] for n in self.columns)
        categories = {name: values for name, values in self.categories.items() if name not in own}
        return replace(
            self, columns=tuple(n for each in spelt for n in each), categories=categories
        )

    def _with_axes(self, table: pa.Table) -> "Schema":
        """With the two axes in place of each named column of points."""
        names = table.column_names
        if self.metric == "geo" and len(self.columns) == 1:
            found = find(self.columns[0], names)
            is_geojson = found and found.removesuffix(".coordinates") in places.found_in(table)
            if found and not is_geojson and usual_length(table[found]):
                return self  # a plain array, whose order is the user's
            if not found and not any(name.startswith(f"{self.columns[0]}.") for name in names):
                return self  # no such column, as the user is about to hear
            return replace(self, lengths={}).for_places()
        points = set(map(fold, places.found_in(table))) if self.columns else ()
        columns = [
            f"{name}.{axis}" if axis else name
            for name in self.columns
            for axis in (places.AXES if fold(name) in points else ("",))
        ]
        return replace(self, columns=tuple(columns))

    def with_learning(self, chunk: Chunk) -> "Schema":
        """With its columns of text as categories, and a step if its weights are not whole."""
        table, names = chunk.table, chunk.table.column_names
        texts = (n for n in self.columns if n in names and defaults.holds_categories(table[n]))
        unknown = dict.fromkeys(texts, ()) if self.metric == EUCLIDEAN else {}
        step = self.weight_step
        if weight := not step and self.weight and find(self.weight, names):
            step = weight_step_for(numbers.parse_amounts(table[weight], chunk.decimal))
        return replace(self, categories=unknown | dict(self.categories), weight_step=step)

    def _with_readings(self, chunk: Chunk) -> "Schema":
        """With what the values say about how to read the columns."""
        table, names = chunk.table, chunk.table.column_names
        used = {}
        if self.as_items or self.is_regression:
            found = ((name, find(name, names)) for name in (*self.columns, *self.own_numbers))
            used = {name: table[column] for name, column in found if column}
        kinds = (
            {n: predictors.kind_of(n, used[n], self.voice) for n in used}
            if self.is_regression
            else {}
        )
        confused = (
            self.as_items
            and not self.verbatim
            and any(items.confused_in(chunk, c) for c in used.values())
        )
        time = self.time and find(self.time, names)
        watched = (n for n in names if ops.is_deletion_time(n) and not ops.any_deleted(n, table[n]))
        return replace(
            self,
            kinds={name: kind for name, kind in kinds.items() if kind},
            verbatim=self.verbatim or confused,
            watched=tuple(watched),
            day_first=times.is_day_first(table[time]) if time else None,
        )

    def _with_default_columns(self, chunk: Chunk) -> "Schema":
        names, taken = chunk.table.column_names, set(map(fold, self.roles))
        present, points = set(names), places.found_in(chunk.table)
        free = {
            name: column
            for name, column in zip(names, chunk.table.columns, strict=True)
            if fold(name) not in taken
            and not self.is_about_changes(name)
            and not ("." in name and name.rpartition(".")[0] in present)  # a part of a vector
            and name not in {f"{place}.srid" for place in points}
        }
        reasons = {
            name: defaults.POINTS
            if name.removesuffix(".wkb") in points
            else defaults.reason_against(name, free[name], chunk.aside)
            for name in free
        }
        columns = self._for_metric(free, reasons, points) or self._plain_columns(free, reasons)
        if not columns:
            raise InputError(
                f"found no numeric column among {listing(list(free) or names, 20)}; "
                f"name them with {self.voice(Setting('columns'))}"
                f"{self._hint_at_decimals(chunk.table)}"
            )
        other = defaults.NO_PLACE if self.metric == "geo" else defaults.NO_VECTOR
        used = Wanted(tuple(columns)).among(names)
        left_out = {name: why or other for name, why in reasons.items() if name not in used}
        return replace(self, columns=tuple(columns), left_out=left_out)

    def _for_metric(
        self, free: Mapping[str, Any], reasons: Mapping[str, str | None], points: Sequence[str]
    ) -> Sequence[str]:
        """The place or the vectors that the metric is for, if the table has such."""
        if self.metric == "geo":
            return geography.chosen_among(
                [name for name in free if not reasons[name]], points, self.voice
            )
        if self.metric == "cosine":
            arrays = (name for name in free if reasons[name] in (None, defaults.BRACES))
            return [name for name in arrays if usual_length(free[name])]
        return []

    def _plain_columns(
        self, free: Mapping[str, Any], reasons: Mapping[str, str | None]
    ) -> Sequence[str]:
        """The columns that nothing speaks against; failing those, the next best."""

        def having(*allowed: str | None) -> list[str]:
            return [n for n in free if reasons[n] in allowed and defaults.holds_numbers(free[n])]

        labels = None, defaults.ID, defaults.EPOCH, defaults.CATEGORY, defaults.DIGITS
        if not self.as_points:  # ids and times are items
            unfit = defaults.INDEX, defaults.PARTITION
            return having(*labels) or [name for name in free if reasons[name] not in unfit]
        points = [name.removesuffix(".wkb") for name in free if reasons[name] == defaults.POINTS]
        axes = [f"{place}.{axis}" for place in points[:1] for axis in places.AXES]
        plain = [name for name in free if reasons[name] is None]
        return plain or having(defaults.BRACES) or axes or having(defaults.BOX) or having(*labels)

    def _hint_at_decimals(self, table: pa.Table) -> str:
        texts = (column for column in table.columns if numbers.is_text(column.type))
        samples = (column.drop_null()[:20].to_pylist() for column in texts)
        if self.op == envelope.OP and any(map(numbers.look_encoded, samples)):
            return ", and set decimal.handling.mode to double or string"
        return ""


def _refuse_envelopes(table: pa.Table, op: str | None, voice: Voice) -> None:
    """Read as rows, their deletes would count as inserts."""
    names = table.column_names
    has_images = any(name.startswith(("after", "before")) for name in names)
    if "payload.op" in names or (not op and "op" in names and has_images):
        debezium = voice(envelope.format_setting("debezium"))
        raise InputError(f"these are Debezium envelopes; use {debezium}")
    if not op and names.count("type") == 1 and any(name.startswith("data.") for name in names):
        kinds = set(numbers.as_text(table["type"]).unique().to_pylist())
        if kinds & {"update", "delete"}:
            maxwell = voice(envelope.format_setting("maxwell"))
            raise InputError(
                f"these are Maxwell records, whose op is in 'type'; use {maxwell}, and "
                "name the columns without 'data.'"
            )
