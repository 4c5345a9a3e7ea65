"""Coders for sketches and updates. Beam asks for sizes often, so neither encodes to answer."""

from typing import Any

import apache_beam as beam

from pointsketch.sketches import Sketch, Updates


class SketchCoder(beam.coders.Coder):
    """Encodes any sketch in the checksummed file format."""

    def encode(self, value: Sketch[Any]) -> bytes:
        return value.to_bytes(canonical=False)

    def decode(self, encoded: bytes) -> Sketch[Any]:
        return Sketch.from_bytes(encoded)

    def estimate_size(self, value: Sketch[Any]) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return Sketch


class BlockCoder(beam.coders.PickleCoder):
    """Beam's own encoding for a dataclass of arrays, with a size that is read off the arrays."""

    def _create_impl(self) -> Any:
        pickled = super()._create_impl()
        return beam.coders.coder_impl.CallbackCoderImpl(pickled.encode, pickled.decode, _size)


def _size(block: Any) -> int:
    return sum(getattr(value, "nbytes", 8) for value in vars(block).values())


beam.coders.registry.register_coder(Sketch, SketchCoder)
beam.coders.registry.register_coder(Updates, BlockCoder)
