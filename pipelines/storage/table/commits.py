"""The table's files. Each is one commit: all that one writer had to say, visible at once or never.

A commit's name gives its place in the order of commits, and the span of its windows. Its layout is
fixed; see docs/format.md.
"""

import bisect
import json
import re
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import IO, Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table.ranges import ALL_TIME, spelt
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Interval, times

VERSION = 2

_VERSION_KEY, _DROPPED_KEY = b"pointsketch.table", b"pointsketch.dropped"
_CHECK_KEY = b"pointsketch.check"
_NAME = re.compile(r"(\d{10,16})_([0-9a-f]{12})_(\d{8}T[\d.]+Z)_(\d{8}T[\d.]+Z)\.parquet")
_MOMENT = pa.timestamp("us", "UTC")
_FIRST_COLUMNS = [
    ("problem", pa.string()),
    ("key", pa.string()),
    ("window_start", _MOMENT),
    ("window_end", _MOMENT),
    ("timezone", pa.string()),
    ("count", pa.int64()),
    ("complete", pa.bool_()),
    ("addition", pa.string()),
    ("spec", pa.string()),
]
_COLUMNS = {
    1: _FIRST_COLUMNS,
    2: [
        *_FIRST_COLUMNS,
        ("rejected", pa.int64()),
        ("inputs", pa.string()),
        ("origin", pa.string()),
        ("merged", pa.string()),
    ],
}
"""Those before the sketch, in each version."""

_GROUP_BYTES = 256_000
"""A row group is closed at this size, since a reader takes a group whole to get one sketch."""

_HELD_BYTES = 64_000_000

_KEY_GROUPS = 256
"""As many as a live job has shards, and by the same hash, so no shard opens another's commits."""


@dataclass(frozen=True)
class Scope:
    """A span of time, and a bit for each group of keys."""

    span: Interval = ALL_TIME
    key_bits: int = 2**_KEY_GROUPS - 1

    @classmethod
    def of_keys(cls, span: Interval, keys: Iterable[str | None]) -> Self:
        return cls(span, sum(set(map(_key_bit, keys))))

    @classmethod
    def around(cls, rows: Sequence[Row]) -> Self:
        span = min(row.start for row in rows), max(row.end for row in rows)
        return cls.of_keys(span, (row.key for row in rows))

    def meets(self, other: "Scope") -> bool:
        return self._reaches(other.span) and bool(self.key_bits & other.key_bits)

    def holds(self, row: Row) -> bool:
        return self._reaches(row.window) and bool(self.key_bits & _key_bit(row.key))

    def _reaches(self, span: Interval) -> bool:
        return span[0] < self.span[1] and span[1] > self.span[0]


def _key_bit(key: str | None) -> int:
    return 1 << zlib.crc32((key or "").encode()) % _KEY_GROUPS


@dataclass(frozen=True)
class Commit:
    folder: str
    name: str
    scope: Scope

    @classmethod
    def new(cls, folder: str, number: int, scope: Scope) -> Self:
        stamps = (re.sub("[-:]", "", times.iso(moment)) for moment in scope.span)
        return cls(
            folder, f"{number:016}_{uuid.uuid4().hex[:12]}_{'_'.join(stamps)}.parquet", scope
        )

    @classmethod
    def named(cls, folder: str, name: str, key_bits: int = Scope.key_bits) -> Self | None:
        """None if that is no commit's name."""
        if not (parts := _NAME.fullmatch(name)):
            return None
        start, end = (times.from_iso(stamp) or 0 for stamp in (parts[3], parts[4]))
        return cls(folder, name, Scope((start, end), key_bits))

    @property
    def path(self) -> str:
        return files.join(self.folder, self.name)

    @property
    def number(self) -> int:
        return int(self.name.partition("_")[0])

    @property
    def place(self) -> str:
        """Of two commits, the later has the greater."""
        return f"{self.number:016}_{self.name.split('_')[1]}"

    @contextmanager
    def opened(self) -> Iterator["CommitFile"]:
        """Raises `FileNotFoundError` if it is not there, or later if a writer has tidied it."""
        remedy = f"restore it, or delete it and run the jobs for {spelt(self.scope.span)} again"
        with files.open_version(self.path) as file:
            yield CommitFile(file, self.path, remedy)


class CommitFile:
    """An open file of rows. Raises `InputError`, with the `remedy`, wherever it meets damage."""

    def __init__(self, file: IO[bytes], path: str, remedy: str) -> None:
        self._path, self._remedy = path, remedy
        self._held: tuple[int, Any] | None = None
        with self._damage():
            self._file = pq.ParquetFile(file, page_checksum_verification=True)
            self._about = about = self._file.metadata.metadata or {}
            self.version = int(about[_VERSION_KEY])
            self.dropped = about.get(_DROPPED_KEY, b"").decode().split()
            """The digests of the slots that it empties."""
        if self.version > VERSION:
            raise InputError("the table of sketches is from a later release; upgrade pointsketch")

    @cached_property
    def rows(self) -> list[Row]:
        with self._damage():
            names = [name for name, _ in _COLUMNS[self.version]]
            table = self._read(range(self._file.num_row_groups), names).select(names)
            columns = (c.cast(pa.int64()) if c.type == _MOMENT else c for c in table.columns)
            rows = [Row(*values) for values in zip(*(c.to_pylist() for c in columns), strict=True)]
            if self.version > 1 and self._about[_CHECK_KEY] != _check(rows, self.dropped):
                raise ValueError("its rows do not match their checksum")
            return rows

    def sketch(self, place: int) -> bytes:
        """That of one row. No row group but its own is read."""
        group = bisect.bisect_right(self._starts, place) - 1
        with self._damage():
            if self._held is None or self._held[0] != group:
                self._held = group, self._read([group], ["sketch"])["sketch"]
            return bytes(self._held[1][place - self._starts[group]].as_py())

    @cached_property
    def _starts(self) -> list[int]:
        about = self._file.metadata
        sizes = (about.row_group(group).num_rows for group in range(about.num_row_groups))
        return list(accumulate(sizes, initial=0))

    def _read(self, groups: Sequence[int], columns: list[str]) -> pa.Table:
        if not groups:  # a commit that only drops; Arrow 18 cannot be asked for no groups
            return self._file.schema_arrow.empty_table().select(columns)
        return self._file.read_row_groups(groups, columns, use_threads=False)

    @contextmanager
    def _damage(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, InputError):  # these are the store's
            raise
        except (pa.ArrowException, OSError, LookupError, ValueError, TypeError) as error:
            raise InputError(f"{self._path} is damaged ({error}); {self._remedy}") from None


class Spool:
    """Sketches that wait, each under its row. Beyond 64 MB they do so on the local disk."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._spans: dict[Row, tuple[int, int]] = {}

    @classmethod
    @contextmanager
    def of(cls, rows: Iterable[tuple[Row, bytes]]) -> Iterator[Self]:
        with tempfile.SpooledTemporaryFile(_HELD_BYTES) as file:
            spool = cls(file)
            for row, data in rows:
                spool.put(row, data)
            yield spool

    @property
    def rows(self) -> list[Row]:
        """By key and then by window."""
        return sorted(self._spans, key=lambda row: row.slot)

    def put(self, row: Row, data: bytes) -> None:
        self._spans[row] = self._file.seek(0, 2), len(data)
        self._file.write(data)

    def data(self, row: Row) -> bytes:
        at, size = self._spans[row]
        self._file.seek(at)
        return self._file.read(size)


def write_rows(
    path: str,
    rows: Iterable[tuple[Row, bytes]],
    dropped: Sequence[str] = (),
    version: int = VERSION,
) -> None:
    about = {_VERSION_KEY: str(version)} | ({_DROPPED_KEY: " ".join(dropped)} if dropped else {})
    schema = pa.schema([*_COLUMNS[version], ("sketch", pa.binary())], about)
    options: dict[str, Any] = {
        "compression": "zstd",
        "use_dictionary": False,
        "write_page_checksum": True,
        "write_statistics": ["key", "window_start", "window_end"],
    }
    with files.create(path) as file, pq.ParquetWriter(file, schema, **options) as writer:
        group, size, written = list[tuple[Any, ...]](), 0, []
        for row, data in rows:
            written.append(row)
            group.append((*list(vars(row).values())[: len(schema) - 1], data))
            if (size := size + len(data)) >= _GROUP_BYTES:
                writer.write_table(_table(group, schema))
                group, size = [], 0
        if group:
            writer.write_table(_table(group, schema))
        writer.add_key_value_metadata({_CHECK_KEY: _check(written, dropped)})


def _check(rows: Sequence[Row], dropped: Sequence[str]) -> bytes:
    """Parquet's own checksums leave out the footer, which says where each column lies."""
    text = json.dumps([[list(vars(row).values()) for row in rows], list(dropped)])
    return b"%08x" % zlib.crc32(text.encode())


def _table(rows: Sequence[tuple[Any, ...]], schema: pa.Schema) -> pa.Table:
    return pa.table(list(map(list, zip(*rows, strict=True))), schema)
