"""Records as a file, in the format that its name asks for."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq

from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError

Record = dict[str, Any]

FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"
"""A spreadsheet would run a cell that starts so. In CSV, such text gets an apostrophe first."""

_COMPRESSORS: dict[str, Callable[..., Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_FORMATS = {".avro": "avro", ".parquet": "parquet", ".csv": "csv", ".tsv": "tsv"}
_FORMATS |= dict.fromkeys([".jsonl", ".ndjson", ".json"], "jsonl")
_FORMATS |= {".sketch": "sketch", ".html": "html", ".htm": "html", ".toml": "toml"}
_FORMATS |= dict.fromkeys(
    ".npy .npz .xls .xlsx .zip .zst .feather .arrow .ipc .orc .pkl .pdf .png".split(), "other"
)

_KNOWN_TYPES = {
    **dict.fromkeys(
        ["estimate", "lower", "upper", "error_bound", "cost", "r_squared"], pa.float64()
    ),
    **dict.fromkeys(
        ["sizes", "coefficients", "standard_errors", "scale", "spreads"], pa.list_(pa.float64())
    ),
    **dict.fromkeys(["centers", "outliers", "points"], pa.list_(pa.list_(pa.float64()))),
    "cluster_ids": pa.list_(pa.int64()),
    **dict.fromkeys(
        ["columns", "warnings", "warning_codes", "advice", "advice_codes"], pa.list_(pa.string())
    ),
    **dict.fromkeys(["sample_size", "sketch_bytes", "row"], pa.int64()),
}
"""The types of fields that may be null throughout, so that a schema does not vary."""


def to_json(record: Record) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False)


def promised_by(path: str) -> tuple[str | None, str | None]:
    """The format and the compression that a file's name promises, where it promises any.

    >>> promised_by("a.CSV.gz"), promised_by("/dev/stdout")
    (('csv', '.gz'), (None, None))
    """
    name = PurePosixPath(path.lower())
    if name.suffix in _COMPRESSORS:
        return _FORMATS.get(name.with_suffix("").suffix), name.suffix
    return _FORMATS.get(name.suffix), None


def check_name(path: str) -> None:
    """Refuse a name that promises something other than records."""
    kind, compression = promised_by(path)
    if (kind or "jsonl") not in _WRITERS or (compression and kind in ("avro", "parquet")):
        raise InputError(
            f"{path}: records are written as .avro or .parquet, or as .jsonl, .csv or .tsv, "
            "which may end in .gz, .bz2 or .xz"
        )


def write(path: str, records: Iterable[Record]) -> None:
    """Write the whole file, atomically. It is JSON Lines unless its name promises otherwise."""
    kind, compression = promised_by(path)
    with ExitStack() as stack:
        file = stack.enter_context(files.create(path))
        if compression:
            file = stack.enter_context(_COMPRESSORS[compression](file, "wb"))
        _WRITERS[kind or "jsonl"](file, records)


def decompressed(path: str, file: IO[bytes]) -> bytes:
    """The contents of a file that `write` wrote."""
    _, compression = promised_by(path)
    data: bytes = (_COMPRESSORS[compression](file, "rb") if compression else file).read()
    return data


def _write_json_lines(file: IO[bytes], records: Iterable[Record]) -> None:
    file.writelines(f"{to_json(record)}\n".encode() for record in records)


def _write_parquet(file: IO[bytes], records: Iterable[Record]) -> None:
    pq.write_table(_table(records), file)


def _write_avro(file: IO[bytes], records: Iterable[Record]) -> None:
    table = _table(records)
    table = table.rename_columns(_avro_names(table.column_names))
    fields = [{"name": f.name, "type": ["null", _avro_type(f.type)]} for f in table.schema]
    fastavro.writer(file, {"type": "record", "name": "Result", "fields": fields}, table.to_pylist())


def _write_delimited(file: IO[bytes], records: Iterable[Record], delimiter: str) -> None:
    rows = list(records)
    names = _field_names(rows)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(map(_cell, names))
    writer.writerows([_cell(row.get(name)) for name in names] for row in rows)
    file.write(text.getvalue().encode())


_WRITERS: dict[str, Callable[[IO[bytes], Iterable[Record]], None]] = {
    "jsonl": _write_json_lines,
    "parquet": _write_parquet,
    "avro": _write_avro,
    "csv": partial(_write_delimited, delimiter=","),
    "tsv": partial(_write_delimited, delimiter="\t"),
}


def _field_names(rows: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _table(records: Iterable[Record]) -> pa.Table:
    rows = list(records)
    return pa.table({n: _column(n, [row.get(n) for row in rows]) for n in _field_names(rows)})


def _column(name: str, values: list[Any]) -> pa.Array:
    """Objects become JSON text, as does all of a column whose values are of several types."""
    try:
        column = pa.array([to_json(v) if isinstance(v, dict) else v for v in values])
    except (pa.ArrowException, OverflowError, UnicodeError):
        return pa.array([None if value is None else to_json(value) for value in values])
    innermost = column.type
    while pa.types.is_list(innermost):
        innermost = innermost.value_type
    if pa.types.is_null(innermost) and name in _KNOWN_TYPES:
        return column.cast(_KNOWN_TYPES[name])
    if pa.types.is_null(innermost) or pa.types.is_struct(innermost):
        return pa.array([None if v is None else to_json(v) for v in values], pa.string())
    return column


def _avro_names(names: Sequence[str]) -> list[str]:
    """Avro allows ASCII letters, digits and underscores. Legal names keep their spelling.

    >>> _avro_names(["v[0]", "v_0_", "2nd"])
    ['v_0__', 'v_0_', '_2nd']
    """
    legal: list[str] = []
    taken = set(names)
    for name in names:
        spelling = re.sub(r"^(?=\d|$)|\W", "_", name, flags=re.ASCII)
        while spelling != name and spelling in taken:
            spelling += "_"
        taken.add(spelling)
        legal.append(spelling)
    return legal


def _avro_type(kind: pa.DataType) -> Any:
    if pa.types.is_list(kind):
        return {"type": "array", "items": _avro_type(kind.value_type)}
    return {"int64": "long", "bool": "boolean"}.get(str(kind), str(kind))


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return f"'{value}"
    return value
