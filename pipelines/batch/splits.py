"""Sharing files out between workers, in parts that can be read apart."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal

import apache_beam as beam

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.formats.detection import naming
from pointsketch.transforms.rows import Chunk, Wanted

Half = Literal["first", "second"]
HALVES: tuple[Half, Half] = "first", "second"


@dataclass(frozen=True)
class Task:
    """A split, of which only the rows numbered above `after`, and up to `through`, are wanted."""

    file: int
    source: Source
    split: Split
    after: int = 0
    through: int = 2**62

    def chunks(self, wanted: Wanted | None) -> Iterator[Chunk]:
        for chunk in self.source.read(self.split, wanted):
            inside = (chunk.rows > self.after) & (chunk.rows <= self.through)
            rejects = [r for r in chunk.rejects if self.after < (r.row or 0) <= self.through]
            table = chunk.table if inside.all() else chunk.table.filter(inside)
            yield replace(chunk, table=table, rows=chunk.rows[inside], rejects=rejects)
            if len(chunk.rows) and chunk.rows[-1] > self.through:
                return


@dataclass(frozen=True)
class Splitter:
    """Cuts the files, or one half of each, into tasks. Its work is done within `reporting`."""

    inputs: InputFiles
    reading: ReadingSettings
    expected: Sequence[str] = ()
    half: Half | None = None
    reporting: Callable[[], AbstractContextManager[None]] = nullcontext

    def all_tasks(self) -> Iterator[Task]:
        for file in enumerate(self.inputs.paths):
            yield from self.tasks_of(file)

    def tasks_of(self, file: tuple[int, str]) -> Iterator[Task]:
        index, path = file
        with self.reporting(), naming(path):
            source = self.inputs.open(path, self.reading, self.expected)
            tasks = [Task(index, source, split) for split in source.splits(counted=bool(self.half))]
        middle = (sum(task.split.rows or 0 for task in tasks) + source.header_rows + 1) // 2
        for task in tasks:
            before, rows = task.split.rows_before, task.split.rows or 0
            if self.half is None:
                yield task
            elif self.half == "first" and before < middle:
                yield replace(task, through=middle)
            elif self.half == "second" and before + rows > middle:
                yield replace(task, after=middle)


class ShareFiles(beam.PTransform):
    """Emits the tasks, spread over the workers."""

    def __init__(self, splitter: Splitter) -> None:
        super().__init__()
        self._splitter = splitter

    def expand(self, begin: Any) -> beam.PCollection:
        numbered = list(enumerate(self._splitter.inputs.paths))
        split = beam.FlatMap(_keyed_tasks, self._splitter).with_output_types(tuple[str, Any])
        return (
            begin
            | "Files" >> beam.Create(numbered, reshuffle=len(numbered) > 1)
            | "Split" >> split
            | "Share" >> beam.GroupByKey()
            | "Tasks" >> beam.FlatMap(_tasks_in)
        )


def _keyed_tasks(file: tuple[int, str], splitter: Splitter) -> Iterator[Any]:
    return ((f"{task.file}/{task.split.start}", task) for task in splitter.tasks_of(file))


def _tasks_in(group: tuple[str, Any]) -> Any:
    return group[1]
