"""Records as a file, in the format that its name asks for."""

import csv
import io
import json
from collections.abc import Iterable
from typing import IO, Any

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq

from pointsketch.pipelines import files
from pointsketch.sketches import InputError

Record = dict[str, Any]

_POINTS, _NUMBERS = pa.list_(pa.list_(pa.float64())), pa.list_(pa.float64())
_KNOWN_TYPES = {
    **dict.fromkeys(
        ["estimate", "lower", "upper", "error_bound", "cost", "r_squared"], pa.float64()
    ),
    **dict.fromkeys(["sizes", "coefficients", "standard_errors", "scale"], _NUMBERS),
    **dict.fromkeys(["centers", "outliers", "points"], _POINTS),
    "columns": pa.list_(pa.string()),
}
"""The types of result fields that may be null throughout, so that a schema does not vary."""


def to_json(record: Record) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False)


def check_name(path: str) -> None:
    """Refuse a name that promises a format which would not be written."""
    if path.lower().endswith((".npy", ".gz", ".bz2", ".xlsx", ".tsv", ".sketch")):
        raise InputError(f"{path}: records are written as .jsonl, .avro, .parquet or .csv")


def write(path: str, records: Iterable[Record]) -> None:
    """Write JSON Lines unless the name ends in .avro, .parquet or .csv."""
    with files.create(path) as file:
        match path.lower().rpartition(".")[2]:
            case "avro":
                table = _table(records)
                fields = [
                    {"name": f.name, "type": ["null", _avro_type(f.type)]} for f in table.schema
                ]
                fastavro.writer(
                    file, {"type": "record", "name": "Result", "fields": fields}, table.to_pylist()
                )
            case "parquet":
                pq.write_table(_table(records), file)
            case "csv":
                _write_csv(file, list(records))
            case _:
                file.writelines(f"{to_json(record)}\n".encode() for record in records)


def _table(records: Iterable[Record]) -> pa.Table:
    """Objects within a record become JSON text."""
    rows, columns = list(records), {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = (row.get(name) for row in rows)
        column = pa.array(
            [to_json(value) if isinstance(value, dict) else value for value in values]
        )
        blank = str(column.type).replace("list<item: ", "").startswith("null")
        columns[name] = column.cast(_KNOWN_TYPES.get(name, pa.string())) if blank else column
    return pa.table(columns)


def _avro_type(kind: pa.DataType) -> Any:
    if pa.types.is_list(kind):
        return {"type": "array", "items": _avro_type(kind.value_type)}
    return {"int64": "long", "bool": "boolean"}.get(str(kind), str(kind))


def _write_csv(file: IO[bytes], rows: list[Record]) -> None:
    names, text = list(dict.fromkeys(name for row in rows for name in row)), io.StringIO()
    table: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    csv.writer(text).writerows([_cell(value) for value in line] for line in table)
    file.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return value
