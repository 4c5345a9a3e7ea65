"""A table of sketches as a source and a sink in Beam."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple
from typing import Any

import apache_beam as beam
from apache_beam.coders import FastPrimitivesCoder
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming

from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import reading, state, writing
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.ranges import During
from pointsketch.pipelines.storage.table.reading import Question
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.storage.table.state import Stored
from pointsketch.pipelines.storage.table.upkeep import PANE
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
        selection = reading.select(self._question)
        for doubt in selection.doubts.about(selection.span):
            monitor.warn(doubt)
        rows = sorted(selection.rows, key=lambda stored: stored.commit.name)
        tasks = [rows[at : at + _ROWS_IN_A_TASK] for at in range(0, len(rows), _ROWS_IN_A_TASK)]
        read = beam.FlatMap(_stamped_sketches, selection.guides)
        typed = read.with_output_types(beam.typehints.Tuple[str | None, Sketch])
        return begin | beam.Create(tasks).with_output_types(Any) | "Read" >> typed

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in vars(self._question).items() if value}


class WriteSketchTable(beam.PTransform):
    """Stores sketches in fixed windows, or (key, sketch) pairs, in a `SketchTable`.

    Each replaces the row of its key and window. Bounded input is stored all at once or not at all.
    On an unbounded source, all the keys of a window are stored together when the watermark passes
    it. Other panes are stored as they come, and are added if they discard.
    Give it each window's own sketch, and no running total. Keys are stored as text.

    Args:
        folder: The table, which is made if it is not there.
        add: Add each sketch to the stored one, as for `SketchTable.write`. On an unbounded source,
            rows that a second pipeline reads again count again.
        problem: A name for these sketches, if the table is to hold several kinds.

    Raises:
        InputError: The windows are not fixed ones, panes that accumulate are to be added, or the
            table has another spec or other windows.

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
        self._writer, self._add = Writer(files.absolute(os.fspath(folder)), problem), add

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        if not windowing.is_fixed(sketches):
            raise InputError("a table of sketches needs fixed windows")
        discards = sketches.windowing.accumulation_mode == trigger.AccumulationMode.DISCARDING
        if self._add and not (discards or sketches.is_bounded):
            raise InputError(
                "accumulating panes hold each other's rows, so they cannot all be added to a "
                "table; use discarding ones, or leave out `add`"
            )
        # Two pipelines may add to one window, so the panes of each have names of their own.
        run = "" if not self._add else None if sketches.is_bounded else uuid.uuid4().hex[:12]
        make = beam.Map(_row, self._writer, discards, run).with_output_types(Any)
        rows, folder = sketches | "Rows" >> make, self._writer.folder
        if sketches.is_bounded:
            joined = rows | "Join" >> beam.WindowInto(GlobalWindows())
            return joined | "CommitRows" >> GatherRows(writing.commit, folder)
        keyed = rows | "Key" >> beam.FlatMap(_packed, None).with_output_types(tuple[int, Any])
        return keyed | "Commit" >> beam.ParDo(_CommitPanes(folder))

    def display_data(self) -> dict[str, Any]:
        return {"folder": self._writer.folder}


class GatherRows(beam.PTransform):
    """Emits `store(place, rows)`, which one worker calls with all the rows of `Writer.row`."""

    def __init__(self, store: Callable[..., Any], place: str, spill: str | None = None) -> None:
        super().__init__()
        self._store, self._place, self._spill = store, place, spill

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        pack = beam.FlatMap(_packed, self._spill).with_output_types(tuple[int, Any])
        store = beam.Map(_stored, self._store, self._place)
        return rows | "Pack" >> pack | beam.GroupByKey() | "Commit" >> store


class _CommitPanes(beam.DoFn):
    """Makes one commit of the panes that the watermark fires for a window, whatever their keys.

    An early or late pane waits for nothing but the rest of its own bytes.
    """

    _WAITING = userstate.BagStateSpec("waiting", FastPrimitivesCoder())
    _END = userstate.TimerSpec("end", userstate.TimeDomain.WATERMARK)

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        timer: Any = beam.DoFn.TimerParam(_END),
    ) -> None:
        row, part = element[1]
        waiting.add((pane.index, astuple(row), part))
        if pane.timing in (PaneInfoTiming.EARLY, PaneInfoTiming.LATE):
            self._commit(waiting)
        timer.set(window.max_timestamp())

    @userstate.on_timer(_END)
    def on_end(self, waiting: Any = beam.DoFn.StateParam(_WAITING)) -> None:
        self._commit(waiting)

    def _commit(self, waiting: Any) -> None:
        parts = sorted(waiting.read(), key=lambda each: each[0])
        whole = list(unpacked_with_names((each[:2], each[2]) for each in parts))
        rows = ((Row(*about[1]), data) for about, data in whole)
        for notice in writing.commit_panes(self._folder, rows):
            monitor.warn(notice)
        done = {about for about, _ in whole}
        waiting.clear()
        for each in parts:
            if each[:2] not in done:
                waiting.add(each)


def _stamped_sketches(task: list[Stored], guides: Guides) -> Iterator[Any]:
    try:
        for row, data in state.sketches_of(task):
            sketch = reading.sketch_of(guides, row, data)
            yield TimestampedValue((row.key, sketch), Timestamp(micros=row.start))
    except FileNotFoundError:
        raise InputError(f"{guides.folder} changed while it was read; run this again") from None


def _row(
    element: Any,
    writer: Writer,
    discards: bool,
    run: str | None,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> tuple[Row, bytes]:
    """A pane that is tried again may have more rows, so it is named by its index and not by those.

    `run` is empty if a window's first pane replaces its row, and None if there are no panes.
    """
    key, sketch = element if isinstance(element, tuple) else (None, element)
    name = None
    if run is None:
        name = writer.name_of(sketch)
    elif run or (discards and pane.index):
        name = f"{PANE}{pane.index} {run}".strip()
    slot = None if key is None else str(key), window.start.micros, window.end.micros
    return writer.row(slot, sketch, discards or pane.timing != PaneInfoTiming.EARLY, name)


def _packed(stored: tuple[Row, bytes], spill: str | None) -> Iterator[Any]:
    row, data = stored
    return ((0, (row, part)) for part in packed(data, spill))


def _stored(group: tuple[int, Iterable[Any]], store: Callable[..., Any], place: str) -> Any:
    return store(place, unpacked_with_names(group[1]))
