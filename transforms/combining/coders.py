"""Coders for sketches and updates. Beam asks for sizes often, so neither encodes to answer."""

import pickle
from typing import Any

import apache_beam as beam

from pointsketch.sketches import Sketch, Updates
from pointsketch.sketches.toolkit import to_bare_bytes


class SketchCoder(beam.coders.Coder):
    """Encodes any sketch in the checksummed file format. Beam uses it without being asked.

    Example:
        >>> from pointsketch.sketches import F2Sketch
        >>> coder = SketchCoder()
        >>> coder.decode(coder.encode(F2Sketch())) == F2Sketch()
        True
    """

    def encode(self, value: Sketch[Any]) -> bytes:
        return value.to_bytes(canonical=False)

    def decode(self, encoded: bytes) -> Sketch[Any]:
        return Sketch.from_bytes(encoded)

    def estimate_size(self, value: Sketch[Any]) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return Sketch


class AccumulatorCoder(beam.coders.Coder):
    """Leaves the spec out. Only the CombineFn has it, so the bytes are opened there."""

    def encode(self, value: Any) -> bytes:
        if isinstance(value, Sketch):
            return to_bare_bytes(value, canonical=False)
        return value if isinstance(value, bytes) else bytes(value.to_bytes())

    def decode(self, encoded: bytes) -> bytes:
        return encoded

    def estimate_size(self, value: Any) -> int:
        return len(value) if isinstance(value, bytes) else int(value.nbytes)


class _UpdatesCoder(beam.coders.Coder):
    """Points may be any kind of table, so they are pickled between workers, as Beam would."""

    def encode(self, value: Updates) -> bytes:
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Updates) -> int:
        return sum(getattr(part, "nbytes", 8) for part in vars(value).values())

    def to_type_hint(self) -> type:
        return Updates


beam.coders.registry.register_coder(Sketch, SketchCoder)
beam.coders.registry.register_coder(Updates, _UpdatesCoder)
