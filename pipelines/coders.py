"""Tells Beam how to size a `Batch` without encoding it. Import `Batch` from here in a pipeline."""

import apache_beam as beam

from pointsketch.pipelines.rows.batch import Batch
from pointsketch.transforms.coders import BlockCoder

beam.coders.registry.register_coder(Batch, BlockCoder)

__all__ = ["Batch"]
