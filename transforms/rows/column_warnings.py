"""Warnings about columns that a job does not use, and perhaps should."""

import re
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from pointsketch.sketches import InputError
from pointsketch.transforms.rows import defaults, envelope, geography, items, numbers, ops
from pointsketch.transforms.rows.chunk import Chunk
from pointsketch.transforms.rows.lists import SAMPLE_ROWS
from pointsketch.transforms.rows.names import find, fold, listing
from pointsketch.transforms.rows.schema import Schema

_WITH_UNIT = re.compile(r"-?[$€£¥]? ?-?\d[\d.,]* ?\D{0,5}")
_PADDED, _PLACES = "needless zeros in ", " decimal places in "
_DATE_NAME = re.compile("date|day", re.IGNORECASE)
_SHEET_DAYS = 25_569, 73_051
"""The years 1970 to 2099."""

_NUMBERED = re.compile(r"x\d+")


def about_columns(schema: Schema, table: pa.Table) -> Iterator[str]:
    has_ops = schema.op or ops.marked_among(table.column_names)
    roles, coordinates = set(map(fold, schema.roles)), set(map(fold, schema.columns))
    if schema.lengths or not schema.chosen:
        yield from (f"warning: {assumed}" for assumed in _assumed_order(schema))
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


def about_times(schema: Schema, table: pa.Table) -> Iterator[str]:
    """A spreadsheet counts days since 1900, and these would be taken for seconds since 1970."""
    name = schema.time and find(schema.time, table.column_names)
    if name and _DATE_NAME.search(name) and not pa.types.is_temporal(table[name].type):
        values = numbers.parse(table[name].drop_null()[:SAMPLE_ROWS], None)
        if len(values) and ((values > _SHEET_DAYS[0]) & (values < _SHEET_DAYS[1])).all():
            yield (
                f"warning: column {name!r} is read as seconds since 1970, and {values[0]:g} looks "
                "like a spreadsheet's date; if so, save the column as dates such as 2024-03-31"
            )


def about_choices(schema: Schema) -> Iterator[str]:
    """What was decided for the user, of which columns to read and how."""
    yield from defaults.notes_on(schema.left_out or {})
    if schema.chosen and not schema.lengths:
        yield from _assumed_order(schema)


def about_later_columns(schema: Schema, chunk: Chunk) -> Iterator[str]:
    """Entries for a job's tally, about what the top of the input did not show.

    Raises `InputError` for new columns that have no names.
    """
    watched = [name for name in schema.watched if name in chunk.table.column_names]
    for name in () if schema.op else watched:
        if ops.any_deleted(name, chunk.table[name]):
            yield _unused_marks(name, schema, chunk.header or chunk.table.column_names)
    if schema.as_items and not schema.verbatim:
        yield from _spellings(schema, chunk)
    present = dict.fromkeys((*chunk.table.column_names, *chunk.header))
    new = [n for n in present if fold(n) not in schema.seen and not schema.is_about_changes(n)]
    new = [name for name in new if name not in schema.watched]
    if not new or not schema.seen:
        return
    read = chunk.table.select([name for name in new if name in chunk.table.column_names])
    yield from about_columns(schema, read)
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
                "to read only some columns, give --columns"
            )
        yield (
            f"warning: left out {listing(list(map(repr, lost)), 8)}, which the top of the input "
            f"lacks and {chunk.source} has; --columns chooses the coordinates"
        )


def _could_be_words(kind: pa.DataType) -> bool:
    plain = pa.bool_(), pa.float32(), pa.float64(), pa.binary(), pa.large_binary()
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return numbers.is_text(kind) or pa.types.is_integer(kind) or kind in plain


def about_spellings(tally: Mapping[str, int]) -> Iterator[str]:
    """The warnings that follow from the entries of all the chunks."""
    for entry in tally:
        if entry.startswith(_PADDED):
            name = entry.removeprefix(_PADDED)
            if sum(other.partition(_PLACES)[2] == name for other in tally) > 1:
                yield _respelt(name)


def _assumed_order(schema: Schema) -> Iterator[str]:
    if schema.metric == "geo" and (assumed := geography.assumed_order(schema.coordinates)):
        yield assumed


def _spellings(schema: Schema, chunk: Chunk) -> Iterator[str]:
    for name in filter(None, (find(name, chunk.table.column_names) for name in schema.columns)):
        widths, padded = items.widths_in(chunk.table[name])
        if widths and items.confused_in(chunk, chunk.table[name]):
            yield _respelt(name)
        yield from (f"{width}{_PLACES}{name}" for width in widths)
        if padded:
            yield f"{_PADDED}{name}"


def _respelt(name: str) -> str:
    return (
        f"warning: column {name!r} may spell one number in several ways, like 3.1 and 3.10, and "
        "these count as one item; to tell them apart, give --verbatim"
    )


def _unused_ops(name: str, schema: Schema, present: Sequence[str], cells: list[str]) -> str:
    unknown, remedy = ops.unknown_among(name, cells), f"give --op-column {name}"
    if name == "type" and any(other.startswith("data.") for other in present):
        remedy = "give --format maxwell"
    elif unknown and ops.are_codes(cells):
        remedy = (
            "if these are SQL Server's codes, call the column __$operation, and if not, rewrite "
            f"every code as insert or delete, and {remedy}"
        )
    elif unknown:
        remedy += f", after rewriting values such as {unknown[0]!r:.40} as insert or delete"
    elif ops.is_deletion_mark(name):
        return _unused_marks(name, schema, present)
    return f"warning: column {name!r} looks like ops, but every row is read as an insert; {remedy}"


def _unused_marks(name: str, schema: Schema, present: Sequence[str]) -> str:
    """A marked row may be all that is left of its insert, so it must not simply be subtracted."""
    remedy = f"--op-column {name}"
    if not schema.primary_key:
        key = find("id", present)
        remedy += f" --primary-key {key}" if key else ", and as --primary-key what names a row"
    return (
        f"warning: column {name!r} looks like a mark on deleted rows, but every row is read as an "
        f"insert; give {remedy}"
    )


def _about_text(name: str, cells: list[str], schema: Schema) -> Iterator[str]:
    if schema.op == envelope.OP and numbers.look_encoded(cells):
        yield (
            f"warning: column {name!r} is left out, and {cells[0]!r} may be an encoded decimal; "
            "send the schemas along, or set decimal.handling.mode to double or string"
        )
    elif all(map(_WITH_UNIT.fullmatch, cells)) and not all(map(numbers.is_number, cells)):
        yield f"warning: column {name!r} is left out, as {cells[0]!r} is not a plain number"
