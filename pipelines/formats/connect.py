"""Values as Kafka Connect's converters write them: in unions, and as encoded decimals and dates."""

import base64
from collections.abc import Container
from contextlib import suppress
from decimal import Decimal
from typing import Any

from pointsketch.transforms.rows import Written, fold, times

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_MICROSECONDS = {
    "io.debezium.time.Date": (86_400_000_000, 1),
    "org.apache.kafka.connect.data.Date": (86_400_000_000, 1),
    "io.debezium.time.Timestamp": (1000, 1),
    "org.apache.kafka.connect.data.Timestamp": (1000, 1),
    "io.debezium.time.MicroTimestamp": (1, 1),
    "io.debezium.time.NanoTimestamp": (1, 1000),
}
"""The microseconds in each type's unit, as a fraction. None of these types has a zone."""

_BRANCHES = {"boolean", "int", "long", "float", "double", "bytes", "string", "array", "map"}
_BRANCHES |= {"$numberInt", "$numberLong", "$numberDouble", "$numberDecimal", "$oid"}
"""What Avro's JSON calls the branches of a union, and what MongoDB's calls its types."""

_IMAGES = "before", "after"
_MOST_SCALE = 1000


def unwrapped(value: Any) -> Any:
    """A value without the object that names its type."""
    if isinstance(value, dict) and len(value) == 1:
        ((name, inner),) = value.items()
        is_record = isinstance(inner, dict) and (name in ("Value", "Source") or "." in name)
        if name in _BRANCHES or is_record:
            return inner
    return value


def fields_of(schema: Any, part: str | None = None) -> dict[str, Any]:
    """The schema of each field that has a named type: of a struct, or of one `part` of it."""
    fields = schema.get("fields") if isinstance(schema, dict) else None
    fields = [f for f in fields if isinstance(f, dict)] if isinstance(fields, list) else []
    if part:
        return fields_of(next((f for f in fields if f.get("field") == part), None))
    return {str(f.get("field")): f for f in fields if isinstance(f.get("name"), str)}


def schema_of_avro(schema: Any) -> dict[str, Any]:
    """The named types in an envelope's Avro schema, as the JSON converter would state them."""
    images = (_branch(f["type"]) for f in schema.get("fields", ()) if f["name"] in _IMAGES)
    record: Any = next((image for image in images if "fields" in image), {"fields": []})
    fields = [
        {"field": field["name"], "name": _branch(field["type"]).get("connect.name")}
        for field in record["fields"]
    ]
    return {"fields": [{"field": image, "fields": fields} for image in _IMAGES]}


def _branch(kind: Any) -> dict[str, Any]:
    """The part of a type, which may be a union, that is spelt out."""
    branches = kind if isinstance(kind, list) else [kind]
    return next((branch for branch in branches if isinstance(branch, dict)), {})


def plain_row(row: dict[str, Any], fields: dict[str, Any], raw: Container[str]) -> dict[str, Any]:
    """The row with its decimals as numbers, and its times as text unless they are wanted `raw`."""
    plain = {name: _plain(v) if isinstance(v, dict) else v for name, v in row.items()}
    for name in fields.keys() & plain.keys():
        kind, value = fields[name]["name"], plain[name]
        if kind == _DECIMAL and isinstance(parameters := fields[name].get("parameters"), dict):
            plain[name] = _decimal(value, parameters.get("scale"), otherwise=value)
        elif kind in _MICROSECONDS and type(value) is int and fold(name) not in raw:
            numerator, denominator = _MICROSECONDS[kind]
            with suppress(OverflowError):  # PostgreSQL's infinity stays a number
                plain[name] = times.iso(value * numerator // denominator).removesuffix("Z")
    return plain


def _plain(value: Any) -> Any:
    value = unwrapped(value)
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        return _decimal(value["value"], value["scale"], otherwise=value)
    return value


def _decimal(digits: Any, scale: Any, otherwise: Any) -> Any:
    """A decimal is a big-endian whole number in two's complement, and a power of ten."""
    with suppress(ValueError, TypeError, OverflowError):
        data = base64.b64decode(digits, validate=True) if isinstance(digits, str) else digits
        if isinstance(data, bytes) and data and abs(int(scale)) <= _MOST_SCALE:
            number = Decimal(f"{int.from_bytes(data, signed=True)}e{-int(scale)}")
            return Written(f"{number:f}")
    return otherwise
