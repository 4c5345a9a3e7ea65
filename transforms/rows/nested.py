"""Arrow's nested and extension types as plain columns: structs, tensors and Spark ML's vectors."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.sketches.toolkit import MAX_DIMENSION
from pointsketch.transforms.rows import numbers
from pointsketch.transforms.rows.lists import is_list

_VECTOR_FIELDS = {"type", "size", "indices", "values"}
_DENSE = 1
_EXTENSION = b"pointsketch.extension"
_WRAPPERS = {("list", "element"), ("list", "item"), ("bag", "array_element"), ("bag", "array")}


def flattened(table: pa.Table) -> pa.Table:
    """The fields of nested objects as columns, named with dots. A vector is also one array."""
    while True:
        for place, field in reversed(list(enumerate(table.schema))):
            if isinstance(field.type, pa.BaseExtensionType) or field.type == pa.string_view():
                table = table.set_column(place, *_stored(field, table.column(place)))
            elif _is_wrapped_list(field.type):
                table = table.set_column(place, field.name, _unwrapped(table.column(place)))
            elif is_vector(field.type):
                table = table.add_column(place, field.name, _dense(table.column(place)))
        if not any(pa.types.is_struct(kind) and kind.num_fields for kind in table.schema.types):
            return table
        table = table.flatten()


def is_vector(kind: pa.DataType) -> bool:
    if not pa.types.is_struct(kind):
        return False
    fields = {field.name: field.type for field in kind}
    if not {"type", "values"} <= fields.keys() <= _VECTOR_FIELDS:
        return False
    values = fields["values"]
    is_numbers = is_list(values) and numbers.is_numeric(values.value_type)
    return is_numbers and pa.types.is_integer(fields["type"])


def _is_wrapped_list(kind: pa.DataType) -> bool:
    """Whether it is a list as Parquet lays one out, which BigQuery and Hive export as it stands."""
    if not (pa.types.is_struct(kind) and kind.num_fields == 1 and is_list(kind[0].type)):
        return False
    element = kind[0].type.value_type
    is_single = pa.types.is_struct(element) and element.num_fields == 1
    return is_single and (kind[0].name, element[0].name) in _WRAPPERS


def _unwrapped(column: Any) -> pa.Array:
    (lists,) = numbers.plain_array(column).flatten()
    (values,) = lists.flatten().flatten()
    starts = np.append(0, np.cumsum(_whole(pc.list_value_length(lists)).clip(min=0)))
    return pa.LargeListArray.from_arrays(starts, values, mask=lists.is_null())


def holds_uuids(field: pa.Field) -> bool:
    """Whether a flattened table's column of bytes was one of UUIDs."""
    return (field.metadata or {}).get(_EXTENSION) == b"arrow.uuid"


def _stored(field: pa.Field, column: Any) -> tuple[pa.Field, pa.Array]:
    array = numbers.plain_array(column)
    if array.type == pa.string_view():
        return pa.field(field.name, pa.string()), array.cast(pa.string())
    origin = {_EXTENSION: array.type.extension_name}
    return pa.field(field.name, array.storage.type, metadata=origin), array.storage


def _dense(column: Any) -> pa.Array:
    """Each vector with all its coordinates, or null if its parts do not fit together."""
    array = numbers.plain_array(column)
    parts = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
    values, indices, sizes = parts["values"], parts.get("indices"), parts.get("size")
    if indices is None or not (
        is_list(indices.type) and pa.types.is_integer(indices.type.value_type)
    ):
        indices = pa.nulls(len(array), pa.list_(pa.int64()))
    if sizes is None or not pa.types.is_integer(sizes.type):
        sizes = pa.nulls(len(array), pa.int64())
    is_dense = _whole(parts["type"]) == _DENSE
    counts = _whole(pc.list_value_length(values))
    lengths = np.where(is_dense, counts, _whole(sizes))
    sound = (counts >= 0) & (lengths > 0) & (lengths <= MAX_DIMENSION)
    sound &= is_dense | (_whole(pc.list_value_length(indices)) == counts)

    owners = np.repeat(np.flatnonzero(sound), counts[sound])
    firsts = np.cumsum(counts[sound]) - counts[sound]
    places = np.arange(len(owners)) - np.repeat(firsts, counts[sound])
    places[~is_dense[owners]] = _whole(indices.filter(sound & ~is_dense).flatten())
    inside = (places >= 0) & (places < lengths[owners])
    starts = np.append(0, np.cumsum(np.where(sound, lengths, 0)))
    flat = np.zeros(starts[-1])
    stated = numbers.parse(values.filter(sound).flatten(), None)
    flat[(starts[owners] + places)[inside]] = stated[inside]
    sound[owners[~inside]] = False
    return pa.LargeListArray.from_arrays(starts, flat, mask=pa.array(~sound))


def _whole(array: pa.Array) -> Any:
    return array.cast(pa.int64(), safe=False).fill_null(-1).to_numpy()
