"""The command's readers, for a pipeline of the user's own."""

import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.batch.splits import ShareFiles, Splitter, Task
from pointsketch.pipelines.config import units
from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.config.validation import validate
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.transforms import BadRow
from pointsketch.transforms.rows import (
    KEY,
    TIME,
    Batch,
    Chunk,
    ColumnConverter,
    Reject,
    Spelling,
    Tally,
    Wanted,
    Windowing,
    about_places,
    envelope,
    numbers,
    times,
    usual_length,
)
from pointsketch.transforms.steps import BAD, log_notices
from pointsketch.transforms.toolkit import ADVICE, names_in

_Path = str | os.PathLike[str]
_ROWS_IN_A_FILE = 10**12


class ReadRows(beam.PTransform):
    """Reads whatever the command reads, as a dict for each row.

    A nested field is named with dots. The cells of a CSV file stay text, which the transforms read
    as numbers where they need to; only a decimal comma or a thousands mark is rewritten. Debezium's
    and Maxwell's records come out as their table's rows, with the op in `source.change`, which the
    transforms know, the time in `source.ts_ms`, and an id for `DropRepeats` in `source.event`.

    Args:
        inputs: A file, a pattern, a folder or a Delta table, or a list of them.
        time_column: Each element gets this as its timestamp.
        key_column: Elements are then (key, row) pairs, with this column's text as the key.
        row_column: Adds a column of this name that rises with the files and with their rows, to
            give `Upsert` as its `position_column`.
        primary_key: Give it if change records go on to `Upsert`: an update is then just its new
            row, with its place in the log.
        blocks: Emit Arrow tables of many rows, which is far quicker. Windows and keys act on whole
            elements, so each holds one key. With a `time_column`, give in place of True a duration
            that divides your windows, such as "1h": each table is then within one such slice.
        **reading: How files are read, as in a job file: `format`, `delimiter`, `decimal`, `header`,
            `encoding`, `time_format`, `time_unit`, `timezone`, `delta_version` and
            `delta_changes_from`.

    Raises:
        InputError: An argument is wrong, no file matches, or a file or a row cannot be read.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "a.csv").write_text("shop;x\\nnorth;1,5\\n")
        ...     with beam.Pipeline("FnApiRunner") as pipeline:
        ...         _ = pipeline | ReadRows(folder, key_column="shop") | beam.Map(print)
        ('north', {'shop': 'north', 'x': '1.5'})
    """

    def __init__(
        self,
        inputs: _Path | Sequence[_Path],
        *,
        time_column: str | None = None,
        key_column: str | None = None,
        row_column: str | None = None,
        primary_key: str | Sequence[str] | None = None,
        blocks: bool | str | timedelta = False,
        **reading: Any,
    ) -> None:
        super().__init__()
        paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        self._patterns = [files.absolute(os.fspath(path)) for path in paths]
        if "dead_letter" in reading:
            raise InputError("ReadRows writes no dead letters; use with_exception_handling()")
        if time_column and blocks is True:
            raise InputError('a block has one timestamp, so give blocks a duration, such as "1h"')
        try:
            span = 0 if isinstance(blocks, bool) else units.duration(blocks)
        except ValueError as error:
            raise InputError(f"blocks: {error}") from None
        if span and not time_column:
            raise InputError("blocks of a duration need a time_column")
        self._emitter = _Emitter(
            validate(ReadingSettings, reading),
            names_in("primary_key", primary_key),
            time_column,
            key_column,
            row_column,
            Windowing(span, span) if blocks else None,
        )

    def with_exception_handling(self) -> Self:
        """Set aside the rows that cannot be parsed, or whose time or key is bad, and go on.

        Returns:
            A transform that gives two PCollections: the rows, and a `BadRow` for each other one.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     _ = pathlib.Path(folder, "a.jsonl").write_text('{"x": 1}\\n{oops\\n')
            ...     with beam.Pipeline("FnApiRunner") as pipeline:
            ...         rows, bad = pipeline | ReadRows(folder).with_exception_handling()
            ...         _ = bad | beam.Map(lambda each: print(each.row))
            {oops
        """
        changed = copy.copy(self)
        changed._emitter = replace(self._emitter, sets_bad_rows_aside=True)
        return changed

    def expand(self, begin: Any) -> Any:
        emitter = self._emitter
        inputs = InputFiles.matching(self._patterns, emitter.reading)
        expected = tuple(filter(None, (emitter.time_column, emitter.key_column)))
        tasks = begin | ShareFiles(Splitter(inputs, emitter.reading, expected))
        outputs = tasks | "Read" >> beam.FlatMap(emitter.outputs).with_outputs(BAD, main="rows")
        outputs.rows.element_type = beam.typehints.Tuple[str, Any] if emitter.key_column else Any
        return (outputs.rows, outputs[BAD]) if emitter.sets_bad_rows_aside else outputs.rows

    def display_data(self) -> dict[str, Any]:
        return {"inputs": ", ".join(self._patterns)}


@dataclass(frozen=True)
class _Emitter:
    reading: ReadingSettings
    primary_key: tuple[str, ...]
    time_column: str | None
    key_column: str | None
    row_column: str | None
    blocks: Windowing | None
    sets_bad_rows_aside: bool = False

    def outputs(self, task: Task) -> Iterator[Any]:
        with naming(task.source.path):
            spelling, tally = self._spelling(task), Tally()
            for chunk in task.chunks(self._wanted(task)):
                yield from self._of_chunk(chunk, task.file, spelling, tally)
        log_notices(tally)

    def _spelling(self, task: Task) -> Spelling:
        """With the order of day and month that the top of the file shows."""
        spelling = self.reading.spelling
        if not self.time_column or spelling.time_format or (head := _head_of(task)) is None:
            return spelling
        dates = ColumnConverter(head, None).column(self.time_column)
        return replace(spelling, day_first=times.is_day_first(dates))

    def _wanted(self, task: Task) -> Wanted | None:
        """Envelopes are opened by their primary key, for which their columns must be named."""
        if not (self.primary_key and self.reading.envelopes):
            return None
        head = _head_of(task)
        names = [n for n in head.table.column_names if n != envelope.ID] if head else []
        lengths = {name: n for name in names if head and (n := usual_length(head.table[name]))}
        key = self.primary_key
        return Wanted(tuple(names), verbatim=key, primary_key=key, lengths=lengths)

    def _of_chunk(self, chunk: Chunk, file: int, spelling: Spelling, tally: Tally) -> Iterator[Any]:
        cells = ColumnConverter(chunk, self.reading.decimal or chunk.decimal)
        table = _with_plain_numbers(chunk.table, cells) if chunk.decimal else chunk.table
        if self.row_column:
            table = table.append_column(self.row_column, [file * _ROWS_IN_A_FILE + chunk.rows])
        places = self._places(cells, spelling)
        rejects = chunk.rejects + [
            Reject(chunk.source, int(chunk.rows[i]), reason, chunk.table.slice(i, 1).to_pylist()[0])
            for i, reason in cells.reasons.items()
        ]
        for reject in sorted(rejects, key=lambda reject: reject.row or 0):
            if not self.sets_bad_rows_aside:
                raise InputError(f"{reject}{ADVICE}")
            yield beam.pvalue.TaggedOutput(BAD, BadRow(reject.record, str(reject)))
        places = places[np.delete(places.rows, list(cells.reasons))]
        tally += chunk.tally
        tally += about_places(places, self.time_column, spelling)
        yield from self._blocks(table, places) if self.blocks else self._rows(table, places)

    def _places(self, cells: ColumnConverter, spelling: Spelling) -> Batch:
        """Each row's time and key."""
        arrays: dict[Any, Any] = {}
        key_names: tuple[str, ...] = ()
        if self.time_column:
            arrays[TIME] = cells.times(self.time_column, spelling)
        if self.key_column:
            arrays[KEY], key_names = cells.keys(self.key_column)
        return Batch("", np.arange(cells.count), np.ones(cells.count, np.int64), arrays, key_names)

    def _blocks(self, table: pa.Table, places: Batch) -> Iterator[Any]:
        assert self.blocks is not None
        for (key, start, _), rows in self.blocks.cut(places):
            block = table if len(rows) == len(table) else table.take(rows.rows)
            yield self._element(block, key, start)

    def _rows(self, table: pa.Table, places: Batch) -> Iterator[Any]:
        nothing = np.zeros(len(places), np.int64)
        keys, moments = (places.arrays.get(role, nothing).tolist() for role in (KEY, TIME))
        names = places.key_names or (None,)
        rows = table.take(places.rows).to_pylist() if len(places) else []
        for row, key, moment in zip(rows, keys, moments, strict=True):
            yield self._element(row, names[key], moment)

    def _element(self, value: Any, key: str | None, moment: int) -> Any:
        element = (key, value) if self.key_column else value
        return TimestampedValue(element, Timestamp(micros=moment)) if self.time_column else element


def _head_of(task: Task) -> Chunk | None:
    return next((chunk for chunk in task.source.head() if len(chunk.rows)), None)


def _with_plain_numbers(table: pa.Table, cells: ColumnConverter) -> pa.Table:
    """Rewrite the numbers that can be read only by knowing the file's decimal mark."""
    doubtful = "," if cells.decimal == "." else "[.,]"
    for place, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if not numbers.is_text(column.type):
            continue
        text = numbers.as_text(column)
        marked = pc.match_substring_regex(text, f"^[^A-Za-z]*[0-9]{doubtful}[0-9]").fill_null(False)
        if not (rows := np.flatnonzero(marked.to_numpy(zero_copy_only=False))).size:
            continue
        spellings = text.take(rows).to_pylist()
        values = numbers.parse(text.take(rows), cells.decimal).tolist()
        for row, spelling, value in zip(rows.tolist(), spellings, values, strict=True):
            if np.isnan(value) and numbers.is_number(spelling):
                cells.blame(name, {row: numbers.explain(spelling, cells.decimal)})
        plain = [old if np.isnan(v) else repr(v) for old, v in zip(spellings, values, strict=True)]
        rewritten = pc.replace_with_mask(text, marked, pa.array(plain, pa.string()))
        table = table.set_column(place, name, rewritten)
    return table
