"""Beam's type hints. It reads them when it builds a pipeline; to a type checker they are values."""

from typing import Any

import apache_beam as beam

K: Any = beam.typehints.TypeVariable("K")
Pair: Any = beam.typehints.Tuple


def parts_of(elements: beam.PCollection) -> tuple[Any, Any] | None:
    """The types of the keys and of the values, if the elements are known to be pairs."""
    types: Any = getattr(elements.element_type, "tuple_types", ())
    return (types[0], types[1]) if len(types) == 2 else None


def with_values(elements: beam.PCollection, value_type: Any) -> Any:
    """The type of these elements, keyed or not, once each value is replaced."""
    if parts := parts_of(elements):
        return Pair[parts[0], value_type]
    return value_type if isinstance(elements.element_type, type) else Any
