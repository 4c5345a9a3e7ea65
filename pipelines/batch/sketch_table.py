"""A table of sketches as a source and a sink in Beam."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming

from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import reading, specs, state, writing
from pointsketch.pipelines.storage.table.commits import Row
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.ranges import During
from pointsketch.pipelines.storage.table.reading import Question
from pointsketch.pipelines.storage.table.state import Stored
from pointsketch.pipelines.storage.table.writing import Writer
from pointsketch.sketches import InputError, Sketch
from pointsketch.transforms.steps import packed, unpacked_with_names, windowing

_ROWS_IN_A_TASK = 200


class ReadSketchTable(beam.PTransform):
    """Emits a (key, sketch) pair for each row of a `SketchTable`, stamped with its window's start.

    Window them as coarsely as you like, and add them up with `Sketches.PerKey(table.like())`. What
    was added to a window later comes as a pair of its own.

    Args:
        folder: The table.
        during: The range, as for `SketchTable.total`. What it lacks is told on standard error.
        keys: One key or several. By default, all.
        problem: Which problem's sketches, if the table holds several.

    Raises:
        InputError: As for `SketchTable.total`.

    Example:
        >>> import tempfile
        >>> from pointsketch.pipelines import SketchTable
        >>> from pointsketch.sketches import F2Sketch
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     SketchTable(folder).write([("web", "2026-03-01/2026-03-02", F2Sketch())])
        ...     with beam.Pipeline("FnApiRunner") as pipeline:
        ...         _ = pipeline | ReadSketchTable(folder) | beam.Map(print)
        ('web', <F2Sketch of 0 points>)
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        during: During = None,
        keys: Sequence[str] | str | None = None,
        problem: str | None = None,
    ) -> None:
        super().__init__()
        self._question = Question(files.absolute(os.fspath(folder)), problem, during, keys)

    def expand(self, begin: Any) -> beam.PCollection:
        selection = reading.read(self._question, lambda found: found)
        for doubt in selection.doubts:
            monitor.tell(f"warning: {doubt}")
        rows = selection.rows
        tasks = [rows[at : at + _ROWS_IN_A_TASK] for at in range(0, len(rows), _ROWS_IN_A_TASK)]
        read = beam.FlatMap(_stamped_sketches, self._question.folder)
        typed = read.with_output_types(beam.typehints.Tuple[str | None, Sketch])
        return begin | beam.Create(tasks).with_output_types(Any) | "Read" >> typed

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in vars(self._question).items() if value}


class WriteSketchTable(beam.PTransform):
    """Stores sketches in fixed windows, or (key, sketch) pairs, in a `SketchTable`.

    Each replaces the row of its key and window. Bounded input is stored all at once or not at all.
    On an unbounded source each pane is stored as it comes, and a late one that discards is added.
    Give it each window's own sketch, and no running total. Keys are stored as text.

    Args:
        folder: The table, which is made if it is not there.
        add: Add each sketch to the stored one, as for `SketchTable.write`.
        problem: A name for these sketches, if the table is to hold several kinds.

    Raises:
        InputError: The windows are not fixed ones, or the table has another spec or other windows.

    Example:
        >>> import tempfile
        >>> from pointsketch.pipelines import SketchTable
        >>> from pointsketch.sketches import F2Sketch
        >>> from pointsketch.transforms import Sketches
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with beam.Pipeline("FnApiRunner") as pipeline:
        ...         _ = (
        ...             pipeline
        ...             | beam.Create(["a", "b"])
        ...             | beam.Map(lambda item: TimestampedValue(item, 0))
        ...             | beam.WindowInto(beam.window.FixedWindows(86_400))
        ...             | Sketches.Globally(F2Sketch())
        ...             | WriteSketchTable(folder)
        ...         )
        ...     SketchTable(folder).total("1970-01-01/1970-01-02").sketch
        <F2Sketch of 2 points>
    """

    def __init__(
        self, folder: str | os.PathLike[str], *, add: bool = False, problem: str | None = None
    ) -> None:
        super().__init__()
        path = files.absolute(os.fspath(folder))
        self._writer = Writer(path, problem, source="" if add else None)

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        if not windowing.is_fixed(sketches):
            raise InputError("a table of sketches needs fixed windows")
        discards = sketches.windowing.accumulation_mode == trigger.AccumulationMode.DISCARDING
        rows = sketches | "Rows" >> beam.Map(_row, self._writer, discards).with_output_types(Any)
        folder = self._writer.folder
        if sketches.is_bounded:
            return rows | "Join" >> beam.WindowInto(GlobalWindows()) | CommitRows(folder)
        return rows | "Commit" >> beam.Map(lambda row: writing.commit(folder, [row]))

    def display_data(self) -> dict[str, Any]:
        return {"folder": self._writer.folder}


class CommitRows(beam.PTransform):
    """Makes one commit of all the rows that `Writer.row` gave. It runs `commit` on one worker."""

    def __init__(
        self, folder: str, spill: str | None = None, commit: Callable[..., Any] = writing.commit
    ) -> None:
        super().__init__()
        self._folder, self._spill, self._commit = folder, spill, commit

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        pack = beam.FlatMap(_packed, self._spill).with_output_types(tuple[int, Any])
        commit = beam.Map(_committed, self._folder, self._commit)
        return rows | "Pack" >> pack | beam.GroupByKey() | "Commit" >> commit


def _stamped_sketches(task: list[Stored], folder: str) -> Iterator[Any]:
    for row, data in state.sketches_of(task):
        guides = Guides(folder, row.problem, specs.load(folder, row.problem, row.spec))
        sketch = reading.sketch_of(guides, row, data)
        yield TimestampedValue((row.key, sketch), Timestamp(micros=row.start))


def _row(
    element: Any,
    writer: Writer,
    discards: bool,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> tuple[Row, bytes]:
    key, sketch = element if isinstance(element, tuple) else (None, element)
    if discards and pane.index:
        writer = replace(writer, source=f"pane {pane.index}")
    slot = None if key is None else str(key), window.start.micros, window.end.micros
    return writer.row(slot, sketch, complete=discards or pane.timing != PaneInfoTiming.EARLY)


def _packed(stored: tuple[Row, bytes], spill: str | None) -> Iterator[Any]:
    row, data = stored
    return ((0, (row, part)) for part in packed(data, spill))


def _committed(group: tuple[int, Iterable[Any]], folder: str, commit: Callable[..., Any]) -> Any:
    return commit(folder, unpacked_with_names(group[1]))
