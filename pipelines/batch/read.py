"""Reading files as batches of checked rows, with each large file shared between workers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import apache_beam as beam
import numpy as np

from pointsketch.pipelines import metrics, monitor
from pointsketch.pipelines.batch.scratch import Scratch
from pointsketch.pipelines.coders import Batch
from pointsketch.pipelines.config.job import Job
from pointsketch.pipelines.rows.batch import ID
from pointsketch.pipelines.rows.decoder import Decoded, Screen, decode
from pointsketch.pipelines.rows.schema import Schema
from pointsketch.pipelines.sources.base import Chunk, Source, Split, Wanted
from pointsketch.pipelines.sources.formats import naming, open_source
from pointsketch.sketches import InputError

Half = Literal["first", "second"]

_ID_SHARDS = 64


@dataclass(frozen=True)
class _Task:
    """A split, of which only the rows numbered above `after`, and up to `through`, are wanted."""

    file: int
    source: Source
    split: Split
    after: int = 0
    through: int = 2**62


@dataclass(frozen=True)
class Reader:
    job: Job
    paths: Sequence[str]
    schema: Schema
    scratch: Scratch
    screen: Screen | None = None

    def read(
        self, pipeline: beam.Pipeline, label: str, *, report: bool, half: Half | None = None
    ) -> tuple[beam.PCollection, beam.PCollection]:
        """The batches, and tallies of their rows. Only a read that will `report` keeps rejects."""
        outputs = (
            pipeline
            | f"{label}/Files"
            >> beam.Create(list(enumerate(self.paths)), reshuffle=len(self.paths) > 1)
            | f"{label}/Split"
            >> beam.FlatMap(self._keyed_tasks, half).with_output_types(tuple[str, Any])
            | f"{label}/Share" >> beam.GroupByKey()
            | f"{label}/Read"
            >> beam.FlatMap(self._outputs, report).with_outputs("tallies", main="batches")
        )
        batches, tallies = outputs.batches, outputs.tallies
        batches.element_type = Batch
        if self.schema.id:
            sharded = batches | f"{label}/ShardIds" >> beam.FlatMap(_by_id).with_output_types(
                tuple[int, Batch]
            )
            grouped = sharded | f"{label}/GroupIds" >> beam.GroupByKey()
            once = grouped | f"{label}/DropRepeats" >> beam.FlatMap(
                _first_of_each_id, report
            ).with_outputs("tallies", main="batches")
            batches, tallies = (
                once.batches,
                (tallies, once.tallies) | f"{label}/Tallies" >> beam.Flatten(),
            )
            batches.element_type = Batch
        return batches, tallies

    def read_here(self) -> Iterator[Batch]:
        """The batches, in this process: for input so small that a pipeline would take longer."""
        tasks = (task for file in enumerate(self.paths) for task in self._tasks(file, None))
        return (part.batch for task in tasks for part in self._decoded(task) if len(part.batch))

    def _keyed_tasks(self, file: tuple[int, str], half: Half | None) -> Iterator[Any]:
        return ((f"{task.file}/{task.split.start}", task) for task in self._tasks(file, half))

    def _tasks(self, file: tuple[int, str], half: Half | None) -> Iterator[_Task]:
        index, path = file
        with self.scratch.reporting(), naming(path):
            source = open_source(path, self.job, self.schema.wanted.names)
            tasks = [_Task(index, source, split) for split in source.splits(counted=bool(half))]
        middle = (sum(task.split.rows or 0 for task in tasks) + source.header_rows + 1) // 2
        for task in tasks:
            before, rows = task.split.rows_before, task.split.rows or 0
            if half is None:
                yield task
            elif half == "first" and before < middle:
                yield replace(task, through=middle)
            elif half == "second" and before + rows > middle:
                yield replace(task, after=middle)

    def _outputs(self, keyed: tuple[str, Iterable[_Task]], report: bool) -> Iterator[Any]:
        (task,), tally = keyed[1], Counter[str]()
        for decoded in self._decoded(task):
            if report and decoded.rejects:
                order = task.file, decoded.rejects[0].row or 0
                self.scratch.put("rejects", order, (reject.to_json() for reject in decoded.rejects))
            if report:
                metrics.count(decoded.tally)
                tally += decoded.tally
            else:
                monitor.count(decoded.tally)  # for the progress line alone
            if len(decoded.batch):
                yield decoded.batch
        yield beam.pvalue.TaggedOutput("tallies", dict(tally))

    def _decoded(self, task: _Task) -> Iterator[Decoded]:
        with self.scratch.reporting(), naming(task.source.path):
            for chunk in _chunks(task, self.schema.wanted):
                decoded = decode(
                    chunk, self.schema, self.job, self.screen, (task.file, len(self.paths))
                )
                if decoded.rejects and not self.job.dead_letter:
                    raise InputError(
                        f"{decoded.rejects[0]}. To set bad rows aside and go on, give "
                        "--dead-letter PATH"
                    )
                yield decoded


def _chunks(task: _Task, wanted: Wanted) -> Iterator[Chunk]:
    for chunk in task.source.read(task.split, wanted):
        inside = (chunk.rows > task.after) & (chunk.rows <= task.through)
        rejects = [r for r in chunk.rejects if task.after < (r.row or 0) <= task.through]
        table = chunk.table if inside.all() else chunk.table.filter(inside)
        yield replace(chunk, table=table, rows=chunk.rows[inside], rejects=rejects)
        if len(chunk.rows) and chunk.rows[-1] > task.through:
            return


def _by_id(batch: Batch) -> Iterator[Any]:
    return batch.sharded(ID, _ID_SHARDS)


def _first_of_each_id(element: tuple[int, Iterable[Batch]], report: bool) -> Iterator[Any]:
    """Keep each id's first row in the order of the files, whichever worker read it."""
    _, batches = element
    ordered = sorted(batches, key=lambda batch: (batch.source, batch.rows[0]))
    ids = np.concatenate([batch.arrays[ID] for batch in ordered])
    first = np.zeros(len(ids), bool)
    first[np.unique(ids, return_index=True)[1]] = True
    for batch, keep in zip(
        ordered, np.split(first, np.cumsum([len(b) for b in ordered])), strict=False
    ):
        if keep.any():
            yield batch[keep]
    if report:
        metrics.count(tally := {"repeated": int((~first).sum())})
        yield beam.pvalue.TaggedOutput("tallies", tally)
