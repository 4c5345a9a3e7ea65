"""The SQLite file that holds a live job's state. docs/format.md gives its tables."""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import filelock

from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.core import addends
from pointsketch.pipelines.streaming.core.shard import CLUSTERS, GUIDES, Shard
from pointsketch.sketches import InputError, Notice

VERSION = 2

_APPLICATION_ID = int.from_bytes(b"PSKC")
_TABLES = f"""
    PRAGMA auto_vacuum = FULL;
    PRAGMA application_id = {_APPLICATION_ID};
    CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE shards (number INTEGER PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE pieces (key TEXT NOT NULL, start INTEGER NOT NULL, piece BLOB NOT NULL);
    CREATE INDEX pieces_by_slice ON pieces (key, start);
    CREATE TABLE ids (id BLOB PRIMARY KEY, expires INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE live_rows (
        key BLOB PRIMARY KEY, value BLOB NOT NULL, expires INTEGER
    ) WITHOUT ROWID;
    CREATE INDEX deleted_rows ON live_rows (expires) WHERE expires IS NOT NULL;
    CREATE TABLE outbox (
        number INTEGER PRIMARY KEY, kind TEXT NOT NULL, name TEXT NOT NULL, value BLOB NOT NULL
    );
"""
_LATER_TABLES = f"""
    BEGIN;
    CREATE TABLE IF NOT EXISTS recent_rows (section INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS recent_rows_by_section ON recent_rows (section);
    PRAGMA user_version = {VERSION};
    COMMIT;
"""
"""What the first version lacks."""

_CACHE_KIB = 32_000
_LOG_BYTES = 8_000_000
_LOCK_SECONDS = 3600
"""Under the rollback journal, a commit waits for whoever is reading the whole file, as `inspect`
does. Waiting loses nothing, so this is far longer than that can take."""


class Checkpoint:
    """It is also the `AddendStore`. Every write is to be made within a `transaction`."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the block's writes are on disk when it ends, or else none is."""
        self.database.execute("BEGIN")
        with self.database:
            yield

    def fact(self, name: str, default: Any = None) -> Any:
        row = self.database.execute("SELECT value FROM facts WHERE name = ?", [name]).fetchone()
        return default if row is None else json.loads(unsealed(row[0]))

    def set_fact(self, name: str, value: Any) -> None:
        data = sealed(json.dumps(value).encode())
        self.database.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", [name, data])

    def shards(self) -> dict[int, Shard]:
        rows = self.database.execute("SELECT number, value FROM shards")
        return {number: Shard.from_bytes(unsealed(value)) for number, value in rows}

    def set_shard(self, number: int, shard: Shard) -> None:
        data = sealed(shard.to_bytes())
        self.database.execute("INSERT OR REPLACE INTO shards VALUES (?, ?)", [number, data])

    def add(self, key: str, start: int, addend: bytes) -> None:
        self.database.execute("INSERT INTO pieces VALUES (?, ?, ?)", [key, start, addend])

    def read(self, key: str, start: int) -> Iterator[bytes]:
        query = "SELECT piece FROM pieces WHERE key = ? AND start = ?"
        return (addend for (addend,) in self.database.execute(query, [key, start]))

    def remove(self, key: str, start: int) -> None:
        self.database.execute("DELETE FROM pieces WHERE key = ? AND start = ?", [key, start])

    @property
    def size(self) -> int:
        """In bytes."""
        return self.number("PRAGMA page_count") * self.number("PRAGMA page_size")

    def number(self, query: str) -> int:
        return int(self.database.execute(query).fetchone()[0])

    def verify(self) -> None:
        """Raise `InputError` unless it is a checkpoint, and a whole one."""
        if self.number("PRAGMA application_id") != _APPLICATION_ID:
            raise InputError("it is not a pointsketch checkpoint")
        if (version := self.number("PRAGMA user_version")) > VERSION:
            raise InputError(
                f"it has format version {version}, and this release reads up to {VERSION}; "
                "upgrade pointsketch"
            )
        (verdict,) = self.database.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise InputError(f"it is corrupt: {verdict}")
        for table in "facts", "live_rows", "outbox":
            for (value,) in self.database.execute(f"SELECT value FROM {table}"):
                unsealed(value)
        self._verify_addends()

    def _verify_addends(self) -> None:
        stored = set()
        for key, start, addend in self.database.execute("SELECT key, start, piece FROM pieces"):
            stored.add((key, start))
            try:
                addends.opened(addend)
            except InputError as error:
                raise InputError(f"it is corrupt: {error}") from None
        expected = set()
        for shard in self.shards().values():
            expected |= {
                (key, start) for key, state in shard.keys.items() for start in state.slices
            }
            expected |= {(key, CLUSTERS) for key in shard.named_until}
            expected |= {(key, at) for key, own in shard.past.items() for at in own.values()}
            stored -= {(key, GUIDES) for key in shard.keys}
        if stored != expected:
            raise InputError("it is corrupt: its windows and its rows do not match")


def sealed(data: bytes) -> bytes:
    """SQLite checks its own structure but not its values, so each gets a checksum."""
    return zlib.crc32(data).to_bytes(4, "little") + data


def unsealed(value: Any) -> bytes:
    data = value[4:] if isinstance(value, bytes) else None
    if data is None or zlib.crc32(data).to_bytes(4, "little") != value[:4]:
        raise InputError("it is corrupt: a value fails its checksum")
    return data


@contextmanager
def open_for_job(path: str | None) -> Iterator[Checkpoint]:
    """The checkpoint at `path`, made if need be, for this process alone. None is a passing one."""
    with ExitStack() as stack:
        stack.enter_context(_explaining(path or "the job's temporary state"))
        if path is None:
            database = stack.enter_context(closing(_connect("")))
            database.executescript(_TABLES)
        else:
            path = os.path.realpath(path)
            stack.enter_context(_locked(path))
            if not os.path.exists(path):
                _create(path)
            database = stack.enter_context(closing(_connect(path)))
            with naming_checkpoint(path):
                Checkpoint(database).verify()
            database.execute(f"PRAGMA journal_mode = {_journal_for(path)}")
            database.execute("PRAGMA synchronous = FULL")
            database.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
        if Checkpoint(database).number("PRAGMA user_version") < VERSION:
            database.executescript(_LATER_TABLES)
        database.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        yield Checkpoint(database)


@contextmanager
def open_to_look(path: str) -> Iterator[Checkpoint]:
    """The checkpoint as of its last commit. Its job may be running."""
    address = f"{Path(path).resolve().as_uri()}?mode=ro"
    with _explaining(path), closing(_connect(address, uri=True)) as database:
        checkpoint = Checkpoint(database)
        with checkpoint.transaction(), naming_checkpoint(path):
            checkpoint.verify()
            yield checkpoint


@contextmanager
def naming_checkpoint(path: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"checkpoint {path}: {error}") from None


def _connect(address: str, uri: bool = False) -> sqlite3.Connection:
    database = sqlite3.connect(address, timeout=_LOCK_SECONDS, isolation_level=None, uri=uri)
    database.execute("PRAGMA trusted_schema = OFF")
    return database


def _journal_for(path: str) -> str:
    """SQLite's write-ahead log needs shared memory, which a network file system cannot give."""
    if (kind := files.network_file_system(path)) is None:
        return "WAL"
    text = (
        f"the checkpoint is on {kind}, so commits are slower, and are safe only if it "
        "honours locks and syncs"
    )
    monitor.warn(Notice("network-checkpoint", text, "keep it on a local disk"))
    return "TRUNCATE"


def _create(path: str) -> None:
    """It appears whole, so an empty file is never taken for a job that has seen nothing."""
    draft = f"{path}.new"
    for stale in draft, f"{draft}-journal", f"{path}-wal", f"{path}-shm":
        Path(stale).unlink(missing_ok=True)
    with closing(_connect(draft)) as database:
        database.executescript(_TABLES)
    os.replace(draft, path)


@contextmanager
def _locked(path: str) -> Iterator[None]:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock = filelock.FileLock(f"{path}.lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"checkpoint {path}: another process is using it") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        kind = getattr(error, "sqlite_errorname", "")
        if kind.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            cause = "it cannot be written; is the disk full?"
        elif kind.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            cause = "it is corrupt, or is no checkpoint"
        else:
            cause = "it cannot be used"
        raise InputError(
            f"checkpoint {name}: {cause} ({error}). Nothing was acknowledged since its last commit"
        ) from None
