"""Reading files as batches of checked rows, with each large file shared between workers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np

from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.batch.spill import Spill
from pointsketch.pipelines.batch.splits import Half, ShareFiles, Splitter, Task
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.runtime import metrics, monitor
from pointsketch.pipelines.runtime.runners import SMALL_INPUT_BYTES
from pointsketch.sketches import InputError
from pointsketch.transforms import DropRepeats
from pointsketch.transforms.rows import (
    Batch,
    Decoded,
    Reject,
    Schema,
    Screen,
    Tally,
    about_later_columns,
    decode,
)


@dataclass(frozen=True)
class SplitReader:
    session: Session
    schema: Schema
    screen: Screen | None = None

    def read(
        self, pipeline: beam.Pipeline, label: str, *, report: bool, half: Half | None = None
    ) -> tuple[beam.PCollection, beam.PCollection]:
        """The batches, and their stored tallies. Only a read that will `report` keeps rejects."""
        if self.schema.primary_key:
            spill = self._spilled()
            parts = pipeline | f"{label}/Shards" >> beam.Create(range(spill.shards))
            read = beam.FlatMap(self._upserted, spill, report)
        else:
            parts = pipeline | f"{label}/Files" >> ShareFiles(self._splitter(half))
            read = beam.FlatMap(self._outputs, report)
        outputs = parts | f"{label}/Read" >> read.with_outputs("tallies", main="batches")
        outputs.batches.element_type = Batch
        if not self.schema.id or self.schema.primary_key:
            return outputs.batches, outputs.tallies
        once = outputs.batches | f"{label}/DropRepeats" >> DropRepeats(self.schema.id)
        if not report:
            return once["batches"], outputs.tallies
        repeats = once["tallies"] | f"{label}/Repeats" >> beam.Map(Tally.stored)
        return once["batches"], (outputs.tallies, repeats) | f"{label}/Tallies" >> beam.Flatten()

    def parts_here(self) -> Iterator[Iterator[Batch]]:
        """The batches, with no pipeline, in parts that are read only as they are used."""
        if self.schema.primary_key:
            spill = self._spilled()
            return (spill.updates(shard, Tally()) for shard in range(spill.shards))
        tasks = self._splitter().all_tasks()
        return (self._batches(task, Tally(), report=False) for task in tasks)

    def _splitter(self, half: Half | None = None) -> Splitter:
        session, names = self.session, self.schema.wanted.names
        return Splitter(session.inputs, session.job, names, half, session.scratch.reporting)

    def _spilled(self) -> Spill:
        """The changes on disk. The job's first read puts them there, and keeps their rejects."""
        session, spill = self.session, Spill.of(self.session)
        if spill.tally is not None:
            return spill
        reader = SplitReader(session, replace(self.schema, id=session.job.id_column))
        if session.runner.local and session.inputs.total_bytes <= SMALL_INPUT_BYTES:
            spill.finish([reader._spill(task, spill) for task in reader._splitter().all_tasks()])
        else:
            pipeline = session.runner.pipeline()
            tasks = pipeline | ShareFiles(reader._splitter())
            outputs = {"tallies": tasks | beam.Map(reader._spill, spill)}
            spill.finish(session.collect("sorting the changes", pipeline, outputs)["tallies"])
        return spill

    def _spill(self, task: Task, spill: Spill) -> dict[str, Any]:
        tally = Tally()
        spill.write(f"{task.file}-{task.split.start}", self._batches(task, tally, report=True))
        return tally.stored()

    def _upserted(self, shard: int, spill: Spill, report: bool) -> Iterator[Any]:
        """Only the rows that are left are screened, so one that was replaced may lie anywhere."""
        tally = Tally.total([spill.tally] if spill.tally and shard == 0 else [])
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
        yield beam.pvalue.TaggedOutput("tallies", (tally if report else Tally()).stored())

    def _outputs(self, task: Task, report: bool) -> Iterator[Any]:
        tally = Tally()
        yield from self._batches(task, tally, report)
        yield beam.pvalue.TaggedOutput("tallies", tally.stored())

    def _batches(self, task: Task, tally: Tally, report: bool) -> Iterator[Batch]:
        for decoded in self._decoded(task):
            if report and decoded.rejects:
                self._keep(decoded.rejects, task.file, upserted=False)
            if report:
                metrics.count(decoded.tally)
                tally += decoded.tally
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

    def _decoded(self, task: Task) -> Iterator[Decoded]:
        job = self.session.job
        file = task.file, len(self.session.inputs.sizes)
        with self.session.scratch.reporting(), naming(task.source.path):
            for chunk in task.chunks(self.schema.wanted):
                decoded = decode(chunk, self.schema, job.spelling, self.screen, file)
                decoded.tally += about_later_columns(self.schema, chunk)
                self._stop_at(decoded.rejects)
                yield decoded
