"""Working out, from the top of a CSV file, how it was written."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.formats.base import MAX_ROW_BYTES
from pointsketch.sketches import InputError, Notice
from pointsketch.transforms.rows import fold, listing, numbered, numbers, ops, times

HEAD_BYTES = 1_000_000

_DELIMITERS = "\t;|,"
_MOST_ROWS = 1000
_MOST_CELLS = 20_000
_MOST_TITLE_ROWS = 50

_LEAST_WORD_VECTOR = 8
"""Without a line of sizes, a word and fewer numbers than this are an ordinary table."""

_UNIT = re.compile(
    r"\[.+\]|\(\D.*\)|[%$€£¥]|°.?|deg\w*|(?i:usd|eur|gbp|ppm|units?|years?|days?|sec|min|lbs?|mph)"
    r"|[kMGcmµμun]?(m|g|s|l|L|h|W|Wh|V|A|Pa|Hz|N|J|K|bar|mol)[23²³]?(/\w+)?"
)

_Row = list[str]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: tuple[str, ...]
    header_rows: int
    """The rows before the data, any title included."""

    decimal: str | None
    notes: tuple[str, ...]
    aligned: bool = False
    """Whether any run of blanks parts two cells, and a line that starts with # is a comment."""

    words: bool = False
    """Whether each line is a word and its vector. A word may be any sign, so nothing is quoted."""

    notices: tuple[Notice, ...] = ()


def single_spaced(data: bytes) -> bytes:
    """The same lines, with one space between cells, and with comments made blank."""
    data = re.sub(rb"[ \t]{2,}|\t", b" ", data)
    return re.sub(rb"(?m)^ ?#[^\r\n]*|^ | (?=[\r\n]|\Z)", b"", data)


def sniff(head: str, reading: ReadingSettings, expected: Sequence[str]) -> Dialect:
    """The dialect of a file that starts with `head`, and should have the `expected` columns."""
    if reading.delimiter in (None, " ") and not reading.header and (words := _word_vectors(head)):
        return words
    declared = head[4] if head[:4].lower() == "sep=" and head[5:6] in ("\r", "\n") else None
    fixed = reading.delimiter or declared or ("\t" if reading.format == "tsv" else None)
    tables = {mark: _rows(head, mark, hidden=bool(declared)) for mark in fixed or _DELIMITERS}
    delimiter = fixed or max(tables, key=lambda mark: _merit(tables[mark], mark))
    rows = tables[delimiter]
    uncommented = [row for row in rows if row and not row[0].startswith("#")]
    spaced = None
    if fixed == " " or (not fixed and _width(uncommented) < 2):
        spaced = _spaced_rows(head, len(rows), stated=bool(fixed))
    if spaced:
        delimiter, rows = " ", spaced
    if not any(map(any, rows)):
        return Dialect(delimiter, (), len(rows), None, ())
    top, named = _find_header(rows, reading.header, expected)
    title = any(map(any, rows[:top]))
    notes = [f"skipped {top} row{'s' * (top > 1)} above the header"] * title
    names = rows[top] if named else numbered(len(rows[top]))
    if not named and title:
        raise InputError(
            f"row {top + 1} has {len(names)} cells and no header, but the rows above it differ; "
            "give --delimiter and --decimal, or a header that names every column"
        )
    if not named and reading.header is None:
        notes.append(f"no header found, so the columns are called x0 to {names[-1]}")
    header_rows, notices = top + named, []
    if named and _are_units(rows[header_rows:]):
        units = listing(list(filter(None, rows[header_rows])), 4)
        header_rows += 1
        text = f"row {header_rows} holds units ({units}), and was left out"
        notices.append(Notice("units-row", text, "if it is no data, remove it", is_advice=True))
    cells = itertools.islice(itertools.chain.from_iterable(rows[header_rows:]), _MOST_CELLS)
    decimal = reading.decimal or numbers.decimal_mark(cells) or ("?" if delimiter == ";" else None)
    return Dialect(
        delimiter,
        tuple(names),
        header_rows,
        decimal,
        tuple(notes),
        bool(spaced),
        notices=tuple(notices),
    )


def _word_vectors(head: str) -> Dialect | None:
    """The text formats of word2vec and fastText, which begin with two sizes, and of GloVe."""
    lines = [line.rstrip("\r ").split(" ") for line in head.split("\n", 3)[:3] if line]
    if len(lines) < 2:
        return None
    has_sizes = len(lines[0]) == 2 and all(map(str.isdecimal, lines[0]))
    vectors = lines[1:2] if has_sizes else lines[:2]
    width = len(vectors[0])
    if has_sizes:
        fits = width > 2 and lines[0][1] == str(width - 1)
    else:
        fits = width > _LEAST_WORD_VECTOR and not any(numbers.is_number(v[0]) for v in vectors)
        fits = fits and any("." in cell for cell in vectors[0][1:])
    if not fits or not all(len(v) == width and all(map(numbers.is_number, v[1:])) for v in vectors):
        return None
    names = tuple(numbered(width))
    note = f"these are word vectors: x0 is the word, and x1 to {names[-1]} are its vector"
    return Dialect(" ", names, int(has_sizes), ".", (note,), words=True)


def _are_units(rows: list[_Row]) -> bool:
    """Whether the first row has no number, and has a unit above a column of numbers."""
    if len(rows) < 2 or any(map(numbers.is_number, rows[0])):
        return False
    body = [row for row in rows[1:_MOST_TITLE_ROWS] if len(row) == len(rows[0])]
    return any(
        _UNIT.fullmatch(cell) and numbers.mostly_numbers([row[j] for row in body])
        for j, cell in enumerate(rows[0])
    )


def _spaced_rows(head: str, count: int, stated: bool) -> list[_Row] | None:
    """The rows, if blanks part their cells, as `numpy.savetxt` and many instruments write them."""
    lines = io.StringIO(head, newline="").readlines(HEAD_BYTES)[:count]
    rows = _rows(single_spaced("".join(lines).encode()).decode(), " ", hidden=False)
    filled, width = [row for row in rows if row], _width(rows)
    if width < 2 or _fit(rows) < 0.6:
        return None
    top = rows.index(filled[0])
    if stated:  # one space may be meant, with empty cells between two
        widths = {len(line.rstrip("\r\n").split(" ")) for line in lines if line.strip()}
        if len(widths) == 1 and len(set(map(len, filled))) > 1:
            return None
    elif len(filled[0]) == 1 or not any(map(numbers.is_number, filled[-1])):
        return None  # one column, whose values hold spaces
    elif any(cell.endswith((",", ";", "|")) for cell in filled[-1]):
        return None
    elif all(numbers.is_number(" ".join(row)) for row in filled[1:] or filled):
        raise InputError(
            f"cannot tell whether {' '.join(filled[-1])!r} is one number or {width}; "
            "give --delimiter ' ', or --delimiter , for one column"
        )
    commented = lines[top - 1].lstrip("# \t").split() if top else []
    if len(commented) == width and any(map(numbers.is_number, filled[0])):
        rows[top - 1] = commented
    return rows


def _rows(head: str, delimiter: str, hidden: bool) -> list[_Row]:
    csv.field_size_limit(MAX_ROW_BYTES)
    reader = csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = [[cell.strip() for cell in row] for row in itertools.islice(reader, _MOST_ROWS)]
    if len(head.encode()) >= HEAD_BYTES - 4 and len(rows) > 1:
        rows.pop()  # it may be cut short
    return [[], *rows[1:]] if hidden else rows


def _width(rows: list[_Row]) -> int:
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width > 1), default=0)


def _merit(rows: list[_Row], mark: str) -> tuple[float, bool, bool]:
    """Of marks that part most rows alike, one that the header lacks lies inside the cells."""
    filled, width = [row for row in rows if any(row)], _width(rows)
    return _fit(rows), width > 1 and len(filled[0]) == width, mark == "," and width < 2


def _fit(rows: list[_Row]) -> float:
    """The share of rows that have the usual number of cells, if that is more than one."""
    filled, width = [row for row in rows if any(row)], _width(rows)
    return min(sum(len(row) == width for row in filled) / len(filled), 0.6) if width > 1 else 0.0


def _find_header(
    rows: list[_Row], stated: bool | None, expected: Sequence[str]
) -> tuple[int, bool]:
    """The index of the table's first row, and whether that row names the columns."""
    width, wanted = _width(rows), set(map(fold, expected))
    hits = [len(wanted.intersection(map(fold, row))) for row in rows[:_MOST_TITLE_ROWS]]
    if max(hits) and stated is not False:
        return hits.index(max(hits)), True
    full = (i for i, row in enumerate(rows) if len(row) == width and _filled(row))
    top = next(full, next(i for i, row in enumerate(rows) if any(row)))
    if stated is not None:
        return top, stated
    first, body = rows[top], [row for row in rows[top + 1 :] if len(row) == len(rows[top])]
    if not any(map(numbers.is_number, first)):
        return top, True
    columns = [[row[j] for row in body] for j in range(len(first))]
    if any(
        _is_word(cell) and numbers.mostly_numbers(below)
        for cell, below in zip(first, columns, strict=True)
    ):
        return top, True
    counting = len(first) > 1 and [cell for cell in first if cell] == list(
        map(str, range(sum(map(bool, first))))
    )
    lone_words = any(
        _is_word(cell) and cell not in below for cell, below in zip(first, columns, strict=True)
    )
    if counting or lone_words:
        raise InputError(
            f"cannot tell whether row {top + 1} is a header; give --header yes or --header no"
        )
    return top, False


def _filled(row: _Row) -> bool:
    """Whether a row is more than a title that a spreadsheet padded with empty cells."""
    return any(row) and (len(row) == 1 or any(row[1:]) or numbers.is_number(row[0]))


def _is_word(cell: str) -> bool:
    datum = numbers.is_number(cell) or numbers.is_missing(cell) or fold(cell) in ops.SIGNS
    return not (datum or times.is_time(cell))
