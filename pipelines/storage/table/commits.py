"""The table's files. Each is one commit: all that one writer had to say, visible at once or never.

A commit's name gives its place in the order of commits, and the span of its windows. Its layout is
fixed; see docs/format.md.
"""

import bisect
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import IO, Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import times

VERSION = 1

_VERSION_KEY = b"pointsketch.table"
_NAME = re.compile(r"(\d{10})_([0-9a-f]{12})_(\d{8}T[\d.]+Z)_(\d{8}T[\d.]+Z)\.parquet")
_MOMENT = pa.timestamp("us", "UTC")
_SCHEMA = pa.schema(
    [
        ("problem", pa.string()),
        ("key", pa.string()),
        ("window_start", _MOMENT),
        ("window_end", _MOMENT),
        ("timezone", pa.string()),
        ("count", pa.int64()),
        ("complete", pa.bool_()),
        ("addition", pa.string()),
        ("spec", pa.string()),
        ("sketch", pa.binary()),
    ],
    {_VERSION_KEY: str(VERSION)},
)
_GROUP_BYTES = 256_000
"""A row group is closed at this size, since a reader takes a group whole to get one sketch."""


@dataclass(frozen=True)
class Row:
    """All of a row but its sketch."""

    problem: str
    key: str | None
    start: int
    end: int
    timezone: str | None
    count: int
    complete: bool
    """False if its window was still open."""
    addition: str | None
    """If it adds to the row of its key and window, and does not replace it: a name for its data."""
    spec: str

    @property
    def slot(self) -> tuple[str, str, int, int]:
        return self.problem, self.key or "", self.start, self.end


@dataclass(frozen=True, order=True)
class Commit:
    """Of two commits, the greater is the later. Writers at the same time may share a `number`."""

    number: int
    writer: str
    start: int
    end: int
    path: str

    @classmethod
    def all_in(cls, folder: str) -> list[Self]:
        found = []
        for path in files.inside(folder):
            if name := _NAME.fullmatch(path.rpartition("/")[2]):
                start, end = (times.from_iso(stamp) or 0 for stamp in (name[3], name[4]))
                found.append(cls(int(name[1]), name[2], start, end, path))
            elif path.endswith(".parquet") and not path.rpartition("/")[2].startswith((".", "_")):
                raise InputError(f"{path} is no part of the table of sketches; move it elsewhere")
        return sorted(found)

    @contextmanager
    def opened(self) -> Iterator["CommitFile"]:
        with files.open_binary(self.path) as file:
            yield CommitFile(file, self.path)


class CommitFile:
    """A commit's file. It stays as it was opened, even if a writer tidies it meanwhile."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        self._path = path
        self._held: tuple[int, Any] | None = None
        with _damage_to(path):
            self._file = pq.ParquetFile(file, page_checksum_verification=True)
        version = (self._file.schema_arrow.metadata or {}).get(_VERSION_KEY, b"")
        if not version.isdigit():
            raise InputError(f"{path} is damaged: it lacks the table's version")
        if int(version) > VERSION:
            raise InputError("the table of sketches is from a later release; upgrade pointsketch")

    @cached_property
    def rows(self) -> list[Row]:
        table = self._read(None, _SCHEMA.names[:-1])
        columns = (c.cast(pa.int64()) if c.type == _MOMENT else c for c in table.columns)
        return [Row(*values) for values in zip(*(c.to_pylist() for c in columns), strict=True)]

    def sketch(self, place: int) -> bytes:
        """That of one row. No row group but its own is read."""
        group = bisect.bisect_right(self._starts, place) - 1
        if self._held is None or self._held[0] != group:
            self._held = group, self._read(group, ["sketch"])[0]
        return bytes(self._held[1][place - self._starts[group]].as_py())

    @cached_property
    def _starts(self) -> list[int]:
        about = self._file.metadata
        sizes = (about.row_group(group).num_rows for group in range(about.num_row_groups))
        return list(accumulate(sizes, initial=0))

    def _read(self, group: int | None, columns: list[str]) -> pa.Table:
        groups = range(self._file.num_row_groups) if group is None else [group]
        with _damage_to(self._path):
            return self._file.read_row_groups(groups, columns, use_threads=False)


@contextmanager
def _damage_to(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


class Draft:
    """Rows on their way into a commit. Their sketches wait on the local disk."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool = spool
        self._spans: dict[Row, tuple[int, int]] = {}

    @classmethod
    @contextmanager
    def of(cls, rows: Iterable[tuple[Row, bytes]]) -> Iterator[Self]:
        with tempfile.TemporaryFile() as spool:
            draft = cls(spool)
            for row, data in rows:
                draft._spans[row] = spool.tell(), len(data)
                spool.write(data)
            yield draft

    @property
    def rows(self) -> list[Row]:
        return sorted(self._spans, key=lambda row: row.slot)

    def write(self, folder: str, number: int) -> Commit:
        start, end = min(row.start for row in self._spans), max(row.end for row in self._spans)
        stamps = (re.sub("[-:]", "", times.iso(moment)) for moment in (start, end))
        commit = Commit(number, uuid.uuid4().hex[:12], start, end, "")
        name = f"{number:010}_{commit.writer}_{'_'.join(stamps)}.parquet"
        write_rows(files.join(folder, name), ((row, self._data(row)) for row in self.rows))
        return replace(commit, path=files.join(folder, name))

    def _data(self, row: Row) -> bytes:
        at, size = self._spans[row]
        self._spool.seek(at)
        return self._spool.read(size)


def write_rows(path: str, rows: Iterable[tuple[Row, bytes]]) -> None:
    options: dict[str, Any] = {
        "compression": "zstd",
        "use_dictionary": False,
        "write_page_checksum": True,
        "write_statistics": ["key", "window_start", "window_end"],
    }
    with files.create(path) as file, pq.ParquetWriter(file, _SCHEMA, **options) as writer:
        group: list[tuple[Any, ...]] = []
        for row, data in rows:
            group.append((*vars(row).values(), data))
            if sum(len(values[-1]) for values in group) >= _GROUP_BYTES:
                writer.write_table(_table(group))
                group = []
        if group:
            writer.write_table(_table(group))


def _table(rows: Sequence[tuple[Any, ...]]) -> pa.Table:
    return pa.table(list(map(list, zip(*rows, strict=True))), _SCHEMA)
