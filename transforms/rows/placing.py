"""Finding the order of the changes to a primary key: by source position, else time, else row."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.sketches.toolkit import Bools, Ints
from pointsketch.transforms.rows import envelope, numbers, order, times
from pointsketch.transforms.rows.batch import ITEMS, KEY, ORDER, POINTS, TIME, Batch
from pointsketch.transforms.rows.chunk import Chunk, Spelling
from pointsketch.transforms.rows.conversion import ColumnConverter
from pointsketch.transforms.rows.order import HIGH, KIND, LOW, MADE, OFFSET, ROW
from pointsketch.transforms.rows.schema import Schema


def in_source(cells: ColumnConverter, schema: Schema, spelling: Spelling, has_ops: bool) -> Ints:
    """Each change's words, but for its arrival. The better evidence overwrites the worse."""
    words = np.zeros((cells.count, order.WORDS), np.int64)
    words[:, KIND] = order.LOADED if cells.is_tabular and not has_ops else order.UNPLACED
    if schema.op == envelope.OP and cells.count:
        stated = numbers.plain_array(cells.column(envelope.ORDER)).flatten().to_numpy()
        words[:, : MADE + 1] = stated.reshape(cells.count, -1)
    if cells.has(order.TIME_COLUMN):
        _by_time(words, times.parse(cells.column(order.TIME_COLUMN), Spelling(time_unit="ms"))[0])
    if schema.time:
        written = replace(spelling, decimal=cells.decimal)
        _by_time(words, times.parse(cells.column(schema.time), written)[0])
    if name := schema.position or next(filter(cells.has, order.POSITION_COLUMNS), None):
        _by_position(words, cells, name)
    return words


def placed(batch: Batch, chunk: Chunk, deletes: Bools, file: int) -> Batch:
    """The changes with their arrival, and with nothing left in a delete but its key and time."""
    arrays, words = dict(batch.arrays), batch.arrays[ORDER]
    words[:, OFFSET] = file
    words[:, ROW] = 2 * batch.rows + np.where(deletes, 0, 1)
    if order.COMMIT_VERSION in chunk.table.column_names:  # a commit's rows are in no order
        positioned = words[:, KIND] == order.POSITIONED
        words[positioned, LOW] = 2 * words[positioned, LOW] + np.where(deletes[positioned], 0, 1)
    for role in arrays.keys() & {POINTS, ITEMS}:
        arrays[role] = np.where(deletes[:, None], 0, arrays[role])
    if KEY in arrays:
        arrays[KEY] = np.where(deletes, 0, arrays[KEY])
    if TIME in arrays:
        timeless = deletes & ~times.are_valid(arrays[TIME])
        made = np.where(words[:, MADE] > 0, words[:, MADE], times.UNKNOWN)
        arrays[TIME] = np.where(timeless, made, arrays[TIME])
    return replace(batch, weights=np.where(deletes, -1, batch.weights), arrays=arrays)


def _by_time(words: Ints, moments: Ints) -> None:
    chosen = times.are_valid(moments) & (words[:, KIND] < order.TIMED) & (words[:, MADE] == 0)
    words[chosen, KIND] = order.TIMED
    words[chosen, LOW] = moments[chosen]


def _by_position(words: Ints, cells: ColumnConverter, name: str) -> None:
    text = numbers.as_text(cells.column(name))
    short = pc.match_substring_regex(text, "^[0-9]{1,18}$").fill_null(False)
    chosen = short.to_numpy(zero_copy_only=False)
    words[chosen, KIND], words[chosen, HIGH] = order.POSITIONED, 0
    words[chosen, LOW] = text.filter(short).cast(pa.int64()).to_numpy()
    others = np.flatnonzero(~chosen & text.is_valid().to_numpy(zero_copy_only=False))
    for row, spelling in zip(others.tolist(), text.take(others).to_pylist(), strict=True):
        if (number := order.number_of(spelling)) is None:
            cells.blame(name, {row: f"{spelling!r:.80} is not a whole number or a log position"})
        else:
            words[row, : LOW + 1] = order.POSITIONED, *order.words_of(number)
