"""The last change of each primary key, for a job on one machine. They are on disk, in a B-tree."""

import sqlite3
from collections.abc import Iterable

from pointsketch.pipelines.streaming.local.checkpoint import sealed, unsealed
from pointsketch.pipelines.streaming.local.seen import AT_ONCE
from pointsketch.transforms.rows.live_rows import Entry


class LiveTable:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def get(self, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        distinct, found = sorted(set(keys)), {}
        for at in range(0, len(distinct), AT_ONCE):
            some = distinct[at : at + AT_ONCE]
            query = f"SELECT key, value FROM live_rows WHERE key IN ({','.join('?' * len(some))})"
            for key, value in self._database.execute(query, some):
                found[key] = unsealed(value)
        return found

    def put(self, entries: Iterable[Entry]) -> None:
        rows = sorted((entry.key, sealed(entry.value), entry.expires) for entry in entries)
        self._database.executemany("INSERT OR REPLACE INTO live_rows VALUES (?, ?, ?)", rows)

    def sweep(self, watermark: int) -> None:
        """Forget the keys that were deleted long enough ago."""
        self._database.execute("DELETE FROM live_rows WHERE expires <= ?", [watermark])
