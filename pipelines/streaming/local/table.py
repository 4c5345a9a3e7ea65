"""The last change of each primary key, for a job on one machine.

They are in a B-tree on disk. To change one there writes a whole page, so recent changes wait in
memory and in a journal, by sections of the keys. The sections go to the tree in turn, each with
many changes for a page.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pointsketch.pipelines.streaming.core import addends
from pointsketch.pipelines.streaming.local.checkpoint import sealed, unsealed
from pointsketch.pipelines.streaming.local.seen import AT_ONCE
from pointsketch.transforms.rows import Entry

_SECTIONS = 64
_RECENT_BYTES = 160_000_000
_ENTRY_BYTES = 240
"""About what Python takes for an entry, besides its value."""

_FOR_EVER = -1


class LiveTable:
    """After an error in a transaction it is ahead of the database, and must not be used again."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._recent: list[dict[bytes, Entry]] = [{} for _ in range(_SECTIONS)]
        self._bytes = [0] * _SECTIONS
        # A checkpoint of the first version has no journal until a job opens it.
        if database.execute("PRAGMA table_info(recent_rows)").fetchall():
            for section, value in database.execute("SELECT * FROM recent_rows ORDER BY rowid"):
                self._remember(section, _unpacked(value))

    def get(self, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        found, older = {}, []
        for key in sorted(set(keys)):
            if entry := self._recent[_section_of(key)].get(key):
                found[key] = entry.value
            else:
                older.append(key)
        return found | self._from_tree(older)

    def put(self, entries: Iterable[Entry]) -> None:
        by_section = defaultdict(list)
        for entry in entries:
            by_section[_section_of(entry.key)].append(entry)
        for section, own in by_section.items():
            self._database.execute("INSERT INTO recent_rows VALUES (?, ?)", [section, _packed(own)])
            self._remember(section, own)
        while sum(self._bytes) > _RECENT_BYTES:
            self._move_to_tree(self._bytes.index(max(self._bytes)))

    def __len__(self) -> int:
        recent = [key for own in self._recent for key in own]
        (in_tree,) = self._database.execute("SELECT count(*) FROM live_rows").fetchone()
        return int(in_tree) + len(recent) - len(self._from_tree(recent))

    def sweep(self, watermark: int) -> None:
        """Forget the keys in the tree that were deleted long enough ago."""
        self._database.execute("DELETE FROM live_rows WHERE expires <= ?", [watermark])

    def _from_tree(self, keys: list[bytes]) -> dict[bytes, bytes]:
        found = {}
        for at in range(0, len(keys), AT_ONCE):
            some = keys[at : at + AT_ONCE]
            query = f"SELECT key, value FROM live_rows WHERE key IN ({','.join('?' * len(some))})"
            for key, value in self._database.execute(query, some).fetchall():
                found[key] = unsealed(value)
        return found

    def _remember(self, section: int, entries: list[Entry]) -> None:
        """A key that changes again counts again, so the journal too stays within the limit."""
        self._recent[section].update({entry.key: entry for entry in entries})
        self._bytes[section] += sum(len(entry.value) + _ENTRY_BYTES for entry in entries)

    def _move_to_tree(self, section: int) -> None:
        recent = sorted(self._recent[section].items())
        self._database.executemany(
            "INSERT INTO live_rows VALUES (?, ?, ?) "
            "ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires",
            [(key, sealed(entry.value), entry.expires) for key, entry in recent],
        )
        self._database.execute("DELETE FROM recent_rows WHERE section = ?", [section])
        self._recent[section], self._bytes[section] = {}, 0


def _section_of(key: bytes) -> int:
    return key[0] * _SECTIONS >> 8


def _packed(entries: list[Entry]) -> bytes:
    values, expiries = [entry.value for entry in entries], [entry.expires for entry in entries]
    arrays = {
        "keys": np.frombuffer(b"".join(entry.key for entry in entries), np.uint8),
        "values": np.frombuffer(b"".join(values), np.uint8),
        "ends": np.cumsum(list(map(len, values)), dtype="<i8"),
        "expires": np.array([_FOR_EVER if at is None else at for at in expiries], "<i8"),
    }
    return addends.of_arrays(arrays)


def _unpacked(data: bytes) -> list[Entry]:
    arrays = addends.arrays_in(*addends.opened(data))
    keys, values, ends = arrays["keys"].view("V16"), arrays["values"].tobytes(), arrays["ends"]
    columns = keys.tolist(), [0, *ends[:-1].tolist()], ends.tolist(), arrays["expires"].tolist()
    return [
        Entry(key, values[start:end], None if expires == _FOR_EVER else expires)
        for key, start, end, expires in zip(*columns, strict=True)
    ]
