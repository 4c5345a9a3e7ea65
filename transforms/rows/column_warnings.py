"""Warnings about columns that a job does not use, and perhaps should."""

import re
from collections.abc import Iterator

import pyarrow as pa

from pointsketch.sketches import InputError
from pointsketch.transforms.rows import defaults, envelope, numbers, ops
from pointsketch.transforms.rows.chunk import Chunk
from pointsketch.transforms.rows.lists import SAMPLE_ROWS
from pointsketch.transforms.rows.names import fold, listing
from pointsketch.transforms.rows.schema import Schema

_WITH_UNIT = re.compile(r"-?[$€£¥]? ?-?\d[\d.,]* ?\D{0,5}")
_NUMBERED = re.compile(r"x\d+")


def about_columns(schema: Schema, table: pa.Table) -> Iterator[str]:
    has_ops = schema.op or ops.marked_among(table.column_names)
    roles, coordinates = set(map(fold, schema.roles)), set(map(fold, schema.columns))
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_used = fold(name) in coordinates
        if fold(name) in roles or not _could_be_words(column.type) or schema.is_about_changes(name):
            continue
        if is_used and (schema.chosen or not ops.has_likely_name(name)):
            continue
        distinct = numbers.plain_array(column).unique()[:SAMPLE_ROWS]
        cells = numbers.as_text(distinct).drop_null().to_pylist()
        if all(map(numbers.is_missing, cells)):
            continue
        if not has_ops and ops.look_like_ops(name, cells):
            yield _unused_ops(name, table, ops.unknown_among(name, cells))
        elif not (schema.chosen or is_used) and numbers.is_text(column.type):
            yield from _about_text(name, cells, schema)


def about_later_columns(schema: Schema, chunk: Chunk) -> Iterator[str]:
    """Of the columns that the top of the input lacks. Raises `InputError` for nameless ones."""
    present = dict.fromkeys((*chunk.table.column_names, *chunk.header))
    new = [n for n in present if fold(n) not in schema.seen and not schema.is_about_changes(n)]
    if not new or not schema.seen:
        return
    read = chunk.table.select([name for name in new if name in chunk.table.column_names])
    yield from about_columns(schema, read)
    explained = {*read.column_names, *chunk.aside, *(schema.left_out or ())}
    unread = [name for name in new if name not in explained]
    if not (schema.op or ops.marked_among(list(present))):
        yield from (_unused_ops(name, read, []) for name in unread if ops.has_likely_name(name))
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


def _unused_ops(name: str, table: pa.Table, unknown: list[str]) -> str:
    is_maxwell = name == "type" and any(other.startswith("data.") for other in table.column_names)
    remedy = "--format maxwell" if is_maxwell else f"--op-column {name}"
    if unknown and not is_maxwell:
        remedy += f", after rewriting values such as {unknown[0]!r:.40} as insert or delete"
    return (
        f"warning: column {name!r} looks like ops, but every row is read as an insert; "
        f"give {remedy}"
    )


def _about_text(name: str, cells: list[str], schema: Schema) -> Iterator[str]:
    if schema.op == envelope.OP and numbers.look_encoded(cells):
        yield (
            f"warning: column {name!r} is left out, and {cells[0]!r} may be an encoded decimal; "
            "send the schemas along, or set decimal.handling.mode to double or string"
        )
    elif all(map(_WITH_UNIT.fullmatch, cells)) and not all(map(numbers.is_number, cells)):
        yield f"warning: column {name!r} is left out, as {cells[0]!r} is not a plain number"
