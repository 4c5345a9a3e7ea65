"""The rows with which a spreadsheet sums up its table, and which are no data."""

import csv
import re
from dataclasses import replace

import numpy as np

from pointsketch.pipelines.formats.dialect import Dialect
from pointsketch.sketches import Notice
from pointsketch.sketches.toolkit import (
    Floats,
)
from pointsketch.transforms.rows import Chunk, Tally, numbers

_TOTAL = re.compile(
    r"((grand|overall) )?(totals?|totale|totaal|sum|summe|gesamt(summe|ergebnis)?"
    r"|合計|合计|总计) ?:?",
    re.IGNORECASE,
)
_TAIL_BYTES = 100_000
_LEAST_ROWS = 8
"""Among fewer rows, the last may well be the sum of the others by chance."""

_ROUNDING = 0.005
"""A sheet shows each value rounded, and adds them up unrounded."""


def without_total(chunk: Chunk, data: bytes, dialect: Dialect, is_whole: bool) -> Chunk:
    """A file's last chunk, made from `data`, less a last row that is labelled as a total.

    If the chunk `is_whole`, so that the sum can be checked, a row with no label gets a warning.
    """
    lines = data[-_TAIL_BYTES:].decode(errors="replace").rstrip(f"\r\n\t {dialect.delimiter}")
    last = next(csv.reader(lines.splitlines()[-1:], delimiter=dialect.delimiter), [])
    if len(chunk.rows) < 3 or (chunk.rejects and (chunk.rejects[-1].row or 0) > chunk.rows[-1]):
        return chunk
    labels = [cell.strip() for cell in last if _TOTAL.fullmatch(cell.strip())]
    place = f"{chunk.source}, row {chunk.rows[-1]}"
    if labels and _is_lone(labels[0], data, dialect) and not _is_ordinary(chunk):
        text = f"{place} is a total, and was left out"
        tally = Tally(raised={Notice("total-row", text, "remove it", is_advice=True)})
        return replace(chunk, table=chunk.table[:-1], rows=chunk.rows[:-1], tally=tally)
    if is_whole and len(chunk.rows) > _LEAST_ROWS and _adds_up(chunk):
        text = f"{place} is the sum of the rows above it"
        advice = Notice("sum-row", text, "if it is a total, remove it", is_advice=True)
        return replace(chunk, tally=Tally(raised={advice}))
    return chunk


def _is_lone(label: str, data: bytes, dialect: Dialect) -> bool:
    """Whether no other row has this cell, as it would if it were one of a column's values."""
    edge = re.escape(dialect.delimiter)
    cell = rf'(?m)(?:^|{edge}) *"?{re.escape(label)}"? *(?:{edge}|\r?$)'
    return len(re.findall(cell.encode(), data)) == 1


def _is_ordinary(chunk: Chunk) -> bool:
    """Whether the last row's numbers all lie among the others', and are not their sums."""
    columns = _numeric_columns(chunk)
    within = (np.nanmin(above) <= last <= np.nanmax(above) for above, last in columns)
    return bool(columns) and all(within) and not _adds_up(chunk)


def _adds_up(chunk: Chunk) -> bool:
    columns = _numeric_columns(chunk)
    return bool(columns) and all(
        last
        and np.count_nonzero(above) > 1
        and abs(np.nansum(above) / last - 1) < _ROUNDING / len(above)
        for above, last in columns
    )


def _numeric_columns(chunk: Chunk) -> list[tuple[Floats, float]]:
    """For each column that ends in a number: the numbers above it, and that number."""
    ending = (
        c for c in chunk.table.columns if np.isfinite(numbers.parse(c[-1:], chunk.decimal)[0])
    )
    columns = (numbers.parse(column, chunk.decimal) for column in ending)
    return [(values[:-1], values[-1]) for values in columns if np.isfinite(values[:-1]).any()]
