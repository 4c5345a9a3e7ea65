"""Notices of what a job may misread: columns that it leaves out, and deletes that windows part."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from pointsketch.sketches import InputError, Notice
from pointsketch.sketches.toolkit import (
    CUMULATIVE,
    MOST_CATEGORIES,
    PRIMARY_KEY,
    Floats,
    Setting,
    Words,
    voiced,
)
from pointsketch.transforms.rows import defaults, envelope, geography, items, numbers, ops, times
from pointsketch.transforms.rows.batch import POINTS, TIME, Batch
from pointsketch.transforms.rows.chunk import Chunk, Spelling
from pointsketch.transforms.rows.lists import SAMPLE_ROWS
from pointsketch.transforms.rows.names import find, fold, listing
from pointsketch.transforms.rows.schema import Schema
from pointsketch.transforms.rows.tally import (
    KEY_FORMS,
    PADDED,
    PLACES,
    TIME_FORMS,
    Tally,
    respelt_items,
)

_WITH_UNIT = re.compile(r"-?[$€£¥]? ?-?\d[\d.,]* ?\D{0,5}")
_DATE_NAME = re.compile("date|day", re.IGNORECASE)
_SHEET_DAYS = 25_569, 73_051
"""The years 1970 to 2099."""

_YEARS = 1900, 2100
_FAR_AHEAD = 10 * 365 * 86_400
"""Bookings and expiry dates lie a few years ahead. One that lies further is a century off."""

_WHOLE_KEY = re.compile(r"-?\d+(\.0+)?")

_MOST_DOUBTED = 64
"""A table with more coordinates than this is a vector, whose columns are all alike."""

_NUMBERED = re.compile(r"x\d+")


def about_left_out(schema: Schema) -> Iterator[Notice]:
    if doubtful := defaults.described(schema.left_out or {}, doubtful=True):
        yield _left_out(doubtful)


def about_columns(schema: Schema, table: pa.Table) -> Iterator[Notice]:
    yield from about_left_out(schema)
    if schema.lengths or not schema.chosen:
        yield from _assumed_order(schema)
    yield from _about_values(schema, table)
    for name in schema.columns[:_MOST_DOUBTED] if schema.as_points else ():
        if found := find(name, table.column_names):
            yield from _about_coordinate(found, table[found])
            if name in schema.categories:
                yield from _about_categories(found, table[found])


def _about_coordinate(name: str, column: Any) -> Iterator[Notice]:
    if defaults.holds_bits(column):
        text = f"column {name!r} looks like strings of bits, and each is read as one number"
        remedy = "give each bit a column, or write them as an array"
        yield Notice("bit-strings", text, remedy, is_advice=True)
    cells = (
        numbers.as_text(column[:SAMPLE_ROWS]).drop_null() if numbers.is_text(column.type) else []
    )
    if len(currencies := numbers.currencies_in(map(str, cells))) > 1:
        text = f"column {name!r} holds amounts in {listing(sorted(currencies), 4)}, read alike"
        yield Notice("mixed-currencies", text, "convert them to one currency")


def _about_categories(name: str, column: Any) -> Iterator[Notice]:
    """Values that differ only in case, Unicode form or a closing stop may be meant as one."""
    spellings: dict[str, str] = {}
    for value in numbers.as_text(column).drop_null().unique()[:SAMPLE_ROWS].to_pylist():
        plain = fold(unicodedata.normalize("NFKC", value)).rstrip(".")
        if (first := spellings.setdefault(plain, value)) != value:
            text = f"column {name!r} has both {first!a:.40} and {value!a:.40}, as two categories"
            yield Notice("respelt-categories", text, "write them in one way", is_advice=True)
            return


def _about_values(schema: Schema, table: pa.Table) -> Iterator[Notice]:
    has_ops = schema.op or ops.marked_among(table.column_names)
    roles, coordinates = set(map(fold, schema.roles)), set(map(fold, schema.columns))
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_used = fold(name) in coordinates
        if ops.is_deletion_time(name):
            if not (has_ops or fold(name) in roles) and ops.any_deleted(name, column):
                yield _unused_marks(name, schema, table.column_names)
            continue
        if fold(name) in roles or not _could_be_words(column.type) or schema.is_about_changes(name):
            continue
        if is_used and (schema.chosen or not ops.has_likely_name(name)):
            continue
        distinct = numbers.plain_array(column).unique()[:SAMPLE_ROWS]
        cells = numbers.as_text(distinct).drop_null().to_pylist()
        if all(map(numbers.is_missing, cells)):
            continue
        if not has_ops and ops.look_like_ops(name, cells):
            yield _unused_ops(name, schema, table.column_names, cells)
        elif not (schema.chosen or is_used) and numbers.is_text(column.type):
            yield from _about_text(name, cells, schema)


def about_places(batch: Batch, time: str | None, spelling: Spelling) -> Tally:
    """Keys, and times from the column `time`, that are unlikely to mean what they were taken to."""
    tally = Tally()
    for found in filter(None, map(_WHOLE_KEY.fullmatch, batch.key_names[:SAMPLE_ROWS])):
        tally.seen.add((KEY_FORMS, "", "7.0" if found[1] else "7"))
    if not (time and TIME in batch.arrays):
        return tally
    moments = batch.arrays[TIME]
    first, last = moments.min(initial=2**62) / times.SECOND, moments.max(initial=0) / times.SECOND
    if "%y" in (spelling.time_format or "") and last > times.now() / times.SECOND + _FAR_AHEAD:
        text = (
            f"column {time!r} has years of two digits, which %y reads as 1969 to 2068, and some "
            "land far in the future"
        )
        tally.note([Notice("two-digit-years", text, "write the years in full, and use %Y")])
    if spelling.time_format or spelling.time_unit or not len(moments):
        return tally
    pattern = _calendar_pattern(moments / times.SECOND) if last < _YEARS[1] * 100 else ""
    tally.seen.add((TIME_FORMS, time, pattern))
    if _DATE_NAME.search(time) and _SHEET_DAYS[0] < first <= last < _SHEET_DAYS[1]:
        text = f"column {time!r} is read as seconds since 1970, and looks like a spreadsheet's date"
        remedy = "if so, save the column as dates such as 2024-03-31"
        tally.note([Notice("spreadsheet-dates", text, remedy, is_advice=True)])
    return tally


def _calendar_pattern(seconds: Floats) -> str:
    """The pattern of 2025 or of 202501, if all these numbers fit it."""
    readings = {"%Y": (seconds, np.ones(1)), "%Y%m": np.divmod(seconds, 100)}
    for pattern, (years, months) in readings.items():
        fits = (years >= _YEARS[0]) & (years < _YEARS[1]) & (months >= 1) & (months <= 12)
        if (fits & (seconds % 1 == 0)).all():
            return pattern
    return ""


def choices_made(schema: Schema) -> Iterator[str]:
    """What was decided for the user with good reason, and is only worth a line."""
    if plain := defaults.described(schema.left_out or {}, doubtful=False):
        yield f"left out {plain}"
    if schema.chosen and not schema.lengths:
        yield from (voiced(assumed, schema.voice) for assumed in _assumed_order(schema))


def about_later_columns(schema: Schema, chunk: Chunk) -> Tally:
    """What the top of the input did not show. Raises `InputError` for new columns with no names."""
    tally = Tally()
    if schema.as_items and not schema.verbatim:
        _tally_spellings(schema, chunk, tally)
    tally.note(_about_new_columns(schema, chunk))
    return tally


def _about_new_columns(schema: Schema, chunk: Chunk) -> Iterator[Notice]:
    watched = [name for name in schema.watched if name in chunk.table.column_names]
    for name in () if schema.op else watched:
        if ops.any_deleted(name, chunk.table[name]):
            yield _unused_marks(name, schema, chunk.header or chunk.table.column_names)
    present = dict.fromkeys((*chunk.table.column_names, *chunk.header))
    new = [n for n in present if fold(n) not in schema.seen and not schema.is_about_changes(n)]
    new = [name for name in new if name not in schema.watched]
    if not new or not schema.seen:
        return
    read = chunk.table.select([name for name in new if name in chunk.table.column_names])
    yield from _about_values(schema, read)
    explained = {*read.column_names, *chunk.aside, *(schema.left_out or ())}
    unread = [name for name in new if name not in explained]
    if not (schema.op or ops.marked_among(list(present))):
        likely = filter(ops.has_likely_name, unread)
        yield from (_unused_ops(name, schema, list(present), []) for name in likely)
    if schema.chosen:
        return
    lost = [n for n in read.column_names if not defaults.reason_against(n, read[n], chunk.aside)]
    if lost := lost + unread:
        if all(map(_NUMBERED.fullmatch, (*lost, *schema.columns))):
            raise InputError(
                f"its rows are wider than the {len(schema.columns)} columns of the first; "
                f"to read only some columns, give {schema.voice(Setting('columns'))}"
            )
        named = listing(list(map(repr, lost)), 8)
        yield _left_out(f"{named}, which the top of the input lacks and {chunk.source} has")


def other_category(column: str, value: str) -> Notice:
    text = (
        f"column {column!r} holds {value!r}, which is none of the categories that were learnt, and "
        "so is equally far from them all"
    )
    remedy = f"learn them anew from rows that have it; the {MOST_CATEGORIES} commonest are kept"
    return Notice("other-category", text, remedy, is_advice=True)


def _left_out(columns: str) -> Notice:
    remedy = Setting("columns"), " chooses the coordinates"
    return Notice("left-out-columns", f"left out {columns}", *remedy, is_advice=True)


def _could_be_words(kind: pa.DataType) -> bool:
    plain = pa.bool_(), pa.float32(), pa.float64(), pa.binary(), pa.large_binary()
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return numbers.is_text(kind) or pa.types.is_integer(kind) or kind in plain


def _assumed_order(schema: Schema) -> Iterator[Notice]:
    if schema.metric == "geo" and (assumed := geography.assumed_order(schema.coordinates)):
        yield assumed


def _tally_spellings(schema: Schema, chunk: Chunk, tally: Tally) -> None:
    for name in filter(None, (find(name, chunk.table.column_names) for name in schema.columns)):
        widths, padded = items.widths_in(chunk.table[name])
        if widths and items.confused_in(chunk, chunk.table[name]):
            tally.note([respelt_items(name)])
        tally.seen.update((PLACES, name, str(width)) for width in widths)
        if padded:
            tally.seen.add((PADDED, name, ""))


def _unused_ops(name: str, schema: Schema, present: Sequence[str], cells: list[str]) -> Notice:
    unknown = ops.unknown_among(name, cells)
    remedy: Words = "give ", Setting("op_column", name)
    if name == "type" and any(other.startswith("data.") for other in present):
        remedy = "read them with ", envelope.format_setting("maxwell")
    elif unknown and ops.are_codes(cells):
        remedy = (
            "if these are SQL Server's codes, call the column __$operation, and if not, rewrite "
            "every code as insert or delete, and ",
            *remedy,
        )
    elif unknown:
        remedy += (f", after rewriting values such as {unknown[0]!r:.40} as insert or delete",)
    elif ops.is_deletion_mark(name):
        return _unused_marks(name, schema, present)
    text = f"column {name!r} looks like ops, but every row is read as an insert"
    return Notice("unused-ops", text, *remedy)


def _unused_marks(name: str, schema: Schema, present: Sequence[str]) -> Notice:
    """A marked row may be all that is left of its insert, so it must not simply be subtracted."""
    remedy: Words = "give ", Setting("op_column", name, in_python="the rows to `beam.Filter`")
    if not schema.primary_key:
        key = find("id", present) or "KEY"
        remedy += " ", Setting("primary_key", key, in_python="to drop the marked ones")
    text = f"column {name!r} looks like a mark on deleted rows, but every row is read as an insert"
    return Notice("unused-deletion-mark", text, *remedy)


def _about_text(name: str, cells: list[str], schema: Schema) -> Iterator[Notice]:
    if schema.op == envelope.OP and numbers.look_encoded(cells):
        yield Notice(
            "encoded-decimal",
            f"column {name!r} is left out, and {cells[0]!r} may be an encoded decimal",
            "send the schemas along, or set decimal.handling.mode to double or string",
            is_advice=True,
        )
    elif all(map(_WITH_UNIT.fullmatch, cells)) and not all(map(numbers.is_number, cells)):
        yield Notice(
            "numbers-with-units",
            f"column {name!r} is left out, as {cells[0]!r} is not a plain number",
            "to use it, write its numbers without their unit",
            is_advice=True,
        )


def about_deletes(batch: Batch, schema: Schema) -> Iterator[Notice]:
    """What the deletes of a batch may do to the job's windows, which its sketch cannot show."""
    if schema.windowing is None or not (batch.weights < 0).any():
        return
    if schema.windowing.gap:
        yield Notice(
            "deletes-in-sessions",
            "a deleted row still counts as activity, so it may join two sessions or lengthen one",
            "over files, ",
            PRIMARY_KEY,
            " finds the sessions of the live rows alone",
        )
    if not schema.is_regression or schema.windowing.cumulative or schema.primary_key:
        return
    if TIME not in batch.arrays or not all(_cancel(r) for _, r in schema.windowing.cut(batch)):
        yield Notice(
            "deletes-across-windows",
            "some deletes have no insert near them in their window, and a window that deletes rows "
            "which it never had gets a wrong fit",
            "if a delete can fall in a later window than its insert, use ",
            CUMULATIVE,
            " or ",
            PRIMARY_KEY,
        )


def _cancel(rows: Batch) -> bool:
    """Whether no row is deleted more often than it is inserted."""
    if not (rows.weights < 0).any():
        return True
    own = [values for role, values in rows.arrays.items() if role[0] == "number"]
    _, kinds = np.unique(np.column_stack([rows.arrays[POINTS], *own]), axis=0, return_inverse=True)
    return bool(np.bincount(kinds.ravel(), rows.real_weights).min() > -1e-9)
