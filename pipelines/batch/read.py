"""Reading files as batches of checked rows, with each large file shared between workers."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import apache_beam as beam
import numpy as np

from pointsketch.pipelines.batch.coders import Batch
from pointsketch.pipelines.batch.repeats import DropRepeats
from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.batch.spill import Spill
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.runtime import metrics, monitor
from pointsketch.pipelines.runtime.runners import SMALL_INPUT_BYTES
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import column_warnings
from pointsketch.transforms.rows.chunk import Chunk, Reject, Wanted
from pointsketch.transforms.rows.decoder import Decoded, Screen, decode
from pointsketch.transforms.rows.schema import Schema

Half = Literal["first", "second"]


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
    HALVES: ClassVar[tuple[Half, Half]] = "first", "second"

    session: Session
    schema: Schema
    screen: Screen | None = None

    def read(
        self, pipeline: beam.Pipeline, label: str, *, report: bool, half: Half | None = None
    ) -> tuple[beam.PCollection, beam.PCollection]:
        """The batches, and tallies of their rows. Only a read that will `report` keeps rejects."""
        if self.schema.primary_key:
            spill = self._spilled()
            parts = pipeline | f"{label}/Shards" >> beam.Create(range(spill.shards))
            read = beam.FlatMap(self._upserted, spill, report)
        else:
            parts = self._shared_tasks(pipeline, label, half)
            read = beam.FlatMap(self._outputs, report)
        outputs = parts | f"{label}/Read" >> read.with_outputs("tallies", main="batches")
        outputs.batches.element_type = Batch
        if not self.schema.id or self.schema.primary_key:
            return outputs.batches, outputs.tallies
        once = outputs.batches | f"{label}/DropRepeats" >> DropRepeats(report)
        tallies = (outputs.tallies, once["tallies"]) | f"{label}/Tallies" >> beam.Flatten()
        return once["batches"], tallies

    def read_here(self) -> Iterator[Batch]:
        """The batches, in this process: for input so small that a pipeline would take longer."""
        if self.schema.primary_key:
            spill = self._spilled()
            for shard in range(spill.shards):
                yield from spill.updates(shard, Counter())
            return
        for task in self._all_tasks():
            yield from (part.batch for part in self._decoded(task) if len(part.batch))

    def _all_tasks(self) -> Iterator[_Task]:
        for file in enumerate(self.session.inputs.paths):
            yield from self._tasks(file, None)

    def _shared_tasks(
        self, pipeline: beam.Pipeline, label: str, half: Half | None
    ) -> beam.PCollection:
        numbered = list(enumerate(self.session.inputs.paths))
        split = beam.FlatMap(self._keyed_tasks, half).with_output_types(tuple[str, Any])
        return (
            pipeline
            | f"{label}/Files" >> beam.Create(numbered, reshuffle=len(numbered) > 1)
            | f"{label}/Split" >> split
            | f"{label}/Share" >> beam.GroupByKey()
        )

    def _spilled(self) -> Spill:
        """The changes on disk. The job's first read puts them there, and keeps their rejects."""
        session, spill = self.session, Spill.of(self.session)
        if spill.tally is not None:
            return spill
        reader = Reader(session, replace(self.schema, id=session.job.id_column))
        if session.runner.local and session.inputs.total_bytes <= SMALL_INPUT_BYTES:
            spill.finish([reader._spill(task, spill) for task in reader._all_tasks()])
        else:
            pipeline = session.runner.pipeline()
            tasks = reader._shared_tasks(pipeline, "Changes", None) | beam.Values() | beam.FlatMap()
            outputs = {"tallies": tasks | beam.Map(reader._spill, spill)}
            spill.finish(session.collect("sorting the changes", pipeline, outputs)["tallies"])
        return spill

    def _spill(self, task: _Task, spill: Spill) -> dict[str, int]:
        tally = Counter[str]()
        spill.write(f"{task.file}-{task.split.start}", self._batches(task, tally, report=True))
        return dict(tally)

    def _upserted(self, shard: int, spill: Spill, report: bool) -> Iterator[Any]:
        """Only the rows that are left are screened, so one that was replaced may lie anywhere."""
        tally = Counter[str](spill.tally if shard == 0 else None)
        for batch in spill.updates(shard, tally):
            refused = self.screen(batch) if self.screen else {}
            columns = self.schema.coordinates
            rejects = [
                Reject(batch.source, int(batch.rows[i]), reason, batch.record(i, columns, None))
                for i, reason in sorted(refused.items())
                if batch.weights[i] > 0
            ]
            with self.session.scratch.reporting():
                self._stop_at(rejects)
            if report and rejects:
                self._keep(rejects, self.session.inputs.paths.index(batch.source), upserted=True)
                tally["rejected"] += len(rejects)
            if len(refused) < len(batch):
                yield batch[np.delete(np.arange(len(batch)), list(refused))] if refused else batch
        yield beam.pvalue.TaggedOutput("tallies", dict(tally) if report else {})

    def _keyed_tasks(self, file: tuple[int, str], half: Half | None) -> Iterator[Any]:
        return ((f"{task.file}/{task.split.start}", task) for task in self._tasks(file, half))

    def _tasks(self, file: tuple[int, str], half: Half | None) -> Iterator[_Task]:
        index, path = file
        with self.session.scratch.reporting(), naming(path):
            source = self.session.inputs.open(path, self.session.job, self.schema.wanted.names)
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
        _, (task,) = keyed
        tally = Counter[str]()
        yield from self._batches(task, tally, report)
        yield beam.pvalue.TaggedOutput("tallies", dict(tally))

    def _batches(self, task: _Task, tally: Counter[str], report: bool) -> Iterator[Batch]:
        for decoded in self._decoded(task):
            if report and decoded.rejects:
                self._keep(decoded.rejects, task.file, upserted=False)
            if report:
                metrics.count(decoded.tally)
                tally.update(decoded.tally)
            else:
                monitor.advance(decoded.tally["read"])
            if len(decoded.batch):
                yield decoded.batch

    def _keep(self, rejects: list[Reject], file: int, upserted: bool) -> None:
        order = file, rejects[0].row or 0, 1 if upserted else 0
        self.session.scratch.put("rejects", order, (reject.to_json() for reject in rejects))

    def _stop_at(self, rejects: list[Reject]) -> None:
        if rejects and not self.session.job.dead_letter:
            raise InputError(
                f"{rejects[0]}. To set bad rows aside and go on, give --dead-letter PATH"
            )

    def _decoded(self, task: _Task) -> Iterator[Decoded]:
        job = self.session.job
        file = task.file, len(self.session.inputs.sizes)
        with self.session.scratch.reporting(), naming(task.source.path):
            for chunk in _chunks(task, self.schema.wanted):
                decoded = decode(chunk, self.schema, job.spelling, self.screen, file)
                decoded.tally.update(column_warnings.about_later_columns(self.schema, chunk))
                self._stop_at(decoded.rejects)
                yield decoded


def _chunks(task: _Task, wanted: Wanted) -> Iterator[Chunk]:
    for chunk in task.source.read(task.split, wanted):
        inside = (chunk.rows > task.after) & (chunk.rows <= task.through)
        rejects = [r for r in chunk.rejects if task.after < (r.row or 0) <= task.through]
        table = chunk.table if inside.all() else chunk.table.filter(inside)
        yield replace(chunk, table=table, rows=chunk.rows[inside], rejects=rejects)
        if len(chunk.rows) and chunk.rows[-1] > task.through:
            return
