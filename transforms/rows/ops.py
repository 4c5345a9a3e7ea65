"""The words with which change records say insert or delete."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pointsketch.sketches.toolkit import (
    PRIMARY_KEY,
    Ints,
    Words,
)
from pointsketch.transforms.rows import numbers
from pointsketch.transforms.rows.names import find, fold
from pointsketch.transforms.rows.tally import Tally

DELETED_COLUMN = "__deleted"

_SQL_SERVER_COLUMN = "__$operation"

MARKED_COLUMNS = "_change_type", "__op", DELETED_COLUMN, _SQL_SERVER_COLUMN
"""Delta, Debezium and SQL Server reserve these names for the op, so they need no flag."""

SIGNS = dict.fromkeys(
    ["insert", "add", "i", "+", "1", "+1", "1.0", "+i", "+u", "update_postimage"], 1
)
SIGNS |= dict.fromkeys(["c", "r", "create", "load"], 1)
SIGNS |= dict.fromkeys(
    ["delete", "remove", "d", "-", "-1", "-1.0", "-d", "-u", "update_preimage"], -1
)
SIGNS |= {"update_after": 1, "update_before": -1}

_UPDATES = dict.fromkeys(["u", "update", "upsert", "modify", "replace"], 1)
_FLAGS = {"true": -1, "false": 1}
_NUMERIC_FLAGS = {"1": -1, "1.0": -1, "0": 1, "0.0": 1}
_FLAG_NAME = re.compile(r"(_.*|is[._ ]?|.*[._ ]is[._ ]?)?deleted")
"""Under these names, 1 cannot mean an insert."""

_SQL_SERVER_WORDS = {"1": "-d", "2": "+i", "3": "-u", "4": "+u", "5": "upsert"}

_DELETION_TIME = re.compile(
    r"(.*[._ ])?((deleted?|deletion|removed|discarded)[._ ]?(at|on|date|time|timestamp|ts|utc)"
    r"|date[._ ]?deleted)([._ ]?utc)?"
)
_NEVER = re.compile(r"0(\.0*)?|(0000-00-00|0001-01-01|1900-01-01|1970-01-01|9999-12-31).*|nat")
"""What tables hold in place of a null, for a row that has not been deleted."""

_LIKELY_NAME = re.compile(
    r"(.*[._ $])?(op|operation|action|change|change_?type|row_?kind|diff|sign)"
)

_CODES = {"1", "2", "3", "4"}
"""Several databases number their ops so, each in another order."""

_MOST_WORDS = 8


def marked_among(names: Sequence[str]) -> str | None:
    return next(filter(None, (find(name, names) for name in MARKED_COLUMNS)), None)


def is_deletion_time(name: str) -> bool:
    """Whether a column of this name says when a row was deleted, as `deleted_at` does."""
    return bool(_DELETION_TIME.fullmatch(fold(name)))


def is_deletion_mark(name: str) -> bool:
    """Whether a column of this name marks a table's dead rows, as a flag or by a time."""
    return "deleted" in fold(name) or is_deletion_time(name)


def are_codes(cells: Sequence[str]) -> bool:
    return set(cells) <= _CODES


def any_deleted(name: str, column: Any) -> bool:
    """Whether a column of deletion marks has one on some row."""
    return bool((parse(column, name, upserts=True)[0] < 0).any())


def has_likely_name(name: str) -> bool:
    return bool(_LIKELY_NAME.fullmatch(fold(name))) or is_deletion_mark(name)


def look_like_ops(name: str, cells: Sequence[str]) -> bool:
    """Whether a column's distinct values say insert, update or delete, perhaps among a few more."""
    words = set(map(_word, cells))
    if not unknown_among(name, cells):
        return has_likely_name(name) or not words <= {"1", "1.0", "c", "r", "u"}
    if words <= _CODES:
        return fold(name).endswith(("op", "operation")) and has_likely_name(name)
    is_change = any(word.endswith(("insert", "delete")) for word in words)
    return len(words) <= _MOST_WORDS and (is_change or (has_likely_name(name) and "d" in words))


def unknown_among(name: str, cells: Sequence[str]) -> list[str]:
    """The values that would be no ops in a column of this name."""
    known = _signs(name, upserts=True)
    return [cell for cell in cells if _word(cell) not in known]


def parse(column: Any, name: str, upserts: bool) -> tuple[Ints, dict[int, str | Words], Tally]:
    """Each row's sign; the reason for each that has none; how often some of the words came.

    Without `upserts`, a row that has a deletion time is a dead row of a table, and has sign 0.
    """
    coded = numbers.plain_array(column).dictionary_encode(null_encoding="encode")
    spellings, codes = numbers.as_text(coded.dictionary).to_pylist(), coded.indices.to_numpy()
    words, known = [_word(spelling or "") for spelling in spellings], _signs(name, upserts)
    if is_deletion_time(name):
        dead = np.array(list(map(_is_moment, spellings)), bool)[codes]
        tally = Tally.of(dead_rows=0 if upserts else int(dead.sum()))
        return np.where(dead, -1 if upserts else 0, 1), {}, tally
    if fold(name) == _SQL_SERVER_COLUMN:
        words = [_SQL_SERVER_WORDS.get(word.removesuffix(".0"), word) for word in words]
    if upserts or fold(name) in MARKED_COLUMNS:  # a table's first load has no ops
        known = known | {"": 1}
    signs = np.array([known.get(word, 0) for word in words], np.int64)[codes]
    bad = np.flatnonzero(signs == 0).tolist()
    reasons = {row: _explain(spellings[codes[row]], words[codes[row]]) for row in bad}
    tally = Tally()
    for code, word in enumerate(() if upserts else words):
        if word in ("+u", "-u"):
            tally[word] += int((codes == code).sum())
        elif word in _UPDATES:
            tally["lone_updates"] += int((codes == code).sum())
        elif word == "false" or (word in _NUMERIC_FLAGS and known.get(word) == 1 == known.get("0")):
            tally["false"] += int((codes == code).sum())
    return signs, reasons, tally


def _is_moment(spelling: str | None) -> bool:
    return not (
        spelling is None or numbers.is_missing(spelling) or _NEVER.fullmatch(fold(spelling))
    )


def _word(spelling: str) -> str:
    return spelling.lower().replace("−", "-")


def _signs(name: str, upserts: bool) -> dict[str, int]:
    if fold(name) == DELETED_COLUMN:
        return _FLAGS | _NUMERIC_FLAGS
    signs = SIGNS | (_UPDATES if upserts else {})
    if "deleted" in fold(name):
        signs |= _FLAGS
    if _FLAG_NAME.fullmatch(fold(name)):
        signs |= _NUMERIC_FLAGS
    return signs


def _explain(spelling: str | None, word: str) -> str | Words:
    if spelling is None:
        return "the op is missing"
    reason = f"{spelling!r:.80} is not an op such as insert, delete, + or -"
    if word in _UPDATES:
        return f"{reason}; an update that lacks the old row needs ", PRIMARY_KEY
    return reason
