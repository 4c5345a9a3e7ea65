"""Tells Beam how to size a `Batch` without encoding it. Import `Batch` from here in a pipeline."""

import pickle
from typing import Any

import apache_beam as beam

from pointsketch.transforms.rows.batch import Batch

__all__ = ["Batch"]


class _BatchCoder(beam.coders.Coder):
    """Batches only pass between the workers of one job, so they are pickled, as Beam would."""

    def encode(self, value: Batch) -> bytes:
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Batch) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return Batch


beam.coders.registry.register_coder(Batch, _BatchCoder)
