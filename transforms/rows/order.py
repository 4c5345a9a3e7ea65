"""What says which of two changes to one primary key is the later: a row of words for each."""

import re
from collections.abc import Mapping
from typing import Any

KIND, HIGH, LOW, MADE, LANE, SENT, OFFSET, ROW = range(8)
"""The words. `HIGH` and `LOW` are a source position or a time, as `KIND` says, and `MADE` is when
the database made the change. The others are its arrival: for a message, the partition, the publish
time, the offset and the row in it; for a file, nothing, nothing, the file's number and the row."""

WORDS = 8

LOADED, UNPLACED, TIMED, POSITIONED, SNAPSHOT = range(5)
"""The kinds. A `LOADED` row is from a table's first load, and so precedes every change. An
`UNPLACED` change follows all that arrived before it. A `SNAPSHOT` row has a position too."""

FOLLOWS = 8
"""Added to the kind of an unplaced change that has taken the place of the one that it follows."""

COMMIT_VERSION = "_commit_version"

POSITION_COLUMNS = (COMMIT_VERSION, "__lsn", "__source_lsn", "__scn", "AR_H_CHANGE_SEQ")
"""As Delta, unwrapped Debezium and AWS DMS name them."""

TIME_COLUMN = "__source_ts_ms"

_WORD = 2**63
_HEXADECIMAL = re.compile(r"[0-9a-f]+(:[0-9a-f]+)+", re.IGNORECASE)
_POSTGRES = re.compile(r"([0-9a-f]{1,8})/([0-9a-f]{1,8})", re.IGNORECASE)


def number_of(position: Any) -> int | None:
    """A log position as one number, however its database spells it.

    >>> number_of("42"), number_of("1/A"), number_of("00000001:0002"), number_of("soon")
    (42, 4294967306, 65538, None)
    """
    text = str(position).strip()
    if text.isascii() and text.isdigit() and len(text) < 38:
        return int(text)
    if found := _POSTGRES.fullmatch(text):
        return int(found[1], 16) << 32 | int(found[2], 16)
    return int(text.replace(":", ""), 16) if _HEXADECIMAL.fullmatch(text) else None


def in_binlog(file: Any, offset: Any) -> int | None:
    """A position in MySQL's log, whose files end in their number.

    All the events of a compressed transaction have one offset, and each numbers its rows from 0.
    So the changes at one offset are in the order of their arrival.
    """
    number, start = number_of(str(file).rpartition(".")[2]), number_of(offset)
    if number is None or start is None:
        return None
    return number << 96 | start << 32


def words_of(position: int) -> tuple[int, int]:
    return position // _WORD % _WORD, position % _WORD


def of_event(position: int | None, source: Mapping[str, Any], snapshot: bool) -> list[int]:
    """The words up to `MADE`, for an event with its `source` block."""
    made = (number_of(source.get("ts_ms")) or 0) * 1000 % _WORD
    if position is None:
        # An incremental snapshot reads a row after all the changes that were sent before it.
        if str(source.get("snapshot")).lower() == "incremental":
            return [UNPLACED, 0, 0, made]
        return [TIMED if made else UNPLACED, 0, made, made]
    return [SNAPSHOT if snapshot else POSITIONED, *words_of(position), made]
