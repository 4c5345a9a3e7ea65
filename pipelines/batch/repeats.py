"""Dropping the rows of files whose id has come before."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from pointsketch.pipelines.batch.coders import Batch
from pointsketch.pipelines.runtime import metrics
from pointsketch.transforms.rows import digests
from pointsketch.transforms.rows.batch import ID

_SHARDS = 64


class DropRepeats(beam.PTransform):
    """Batches to "batches" with each id once, and, if it is to `report`, to "tallies"."""

    def __init__(self, report: bool) -> None:
        super().__init__()
        self._report = report

    def expand(self, batches: beam.PCollection) -> dict[str, beam.PCollection]:
        keep = beam.FlatMap(_first_of_each_id, self._report).with_outputs("tallies", main="batches")
        outputs = (
            batches
            | "Shard" >> beam.FlatMap(_by_id).with_output_types(tuple[int, Batch])
            | beam.GroupByKey()
            | "Keep" >> keep
        )
        outputs.batches.element_type = Batch
        return {"batches": outputs.batches, "tallies": outputs.tallies}


def _by_id(batch: Batch) -> Iterator[Any]:
    return batch.sharded(ID, _SHARDS)


def _first_of_each_id(element: tuple[int, Iterable[Batch]], report: bool) -> Iterator[Any]:
    """Keep each id's first row in the order of the files, whichever worker read it."""
    _, batches = element
    ordered = sorted(batches, key=lambda batch: (batch.source, batch.rows[0]))
    ids = np.concatenate([batch.arrays[ID] for batch in ordered])
    first = digests.is_first(ids)
    ends = np.cumsum([len(batch) for batch in ordered])
    for batch, keep in zip(ordered, np.split(first, ends[:-1]), strict=True):
        if keep.any():
            yield batch[keep]
    if report:
        tally = dict(digests.tally_of_repeats(ids[~first]))
        metrics.count(tally)
        yield beam.pvalue.TaggedOutput("tallies", tally)
