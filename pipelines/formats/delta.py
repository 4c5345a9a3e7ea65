"""Delta tables, through deltalake: the live files of a version, or the changes between two."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.formats.columnar import Tabular
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import PARTITION, Chunk, Wanted

LOG = "_delta_log"

_PLAIN_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
"""With no other reader features, a table is just the rows of its live Parquet files."""

_MATERIALIZED = "delta.rowTracking.materialized"


@dataclass(frozen=True)
class Listing:
    """One version of a table. Unless it `is_plain`, its files do not tell its rows."""

    version: int
    sizes: Mapping[str, int]
    partitions: Mapping[str, Mapping[str, str | None]]
    is_plain: bool
    hidden: frozenset[str]
    """Columns that its files may have and its schema has not, such as those that track rows."""


def listing(folder: str, version: int | None) -> Listing:
    with _table(folder, version) as table:
        added = pa.table(table.get_add_actions(flatten=True))
        keys = [name for name in added.column_names if name.startswith("partition.")]
        values = {key.partition(".")[2]: added[key].cast(pa.string()).to_pylist() for key in keys}
        paths = [_resolved(folder, path) for path in added["path"].to_pylist()]
        protocol, mapping = table.protocol(), table.metadata().configuration
        is_plain = set(protocol.reader_features or ()) <= _PLAIN_FEATURES
        return Listing(
            table.version(),
            dict(sorted(zip(paths, added["size_bytes"].to_pylist(), strict=True))),
            {path: {key: values[key][i] for key in values} for i, path in enumerate(paths)},
            is_plain and mapping.get("delta.columnMapping.mode", "none") == "none",
            frozenset(name for key, name in mapping.items() if key.startswith(_MATERIALIZED)),
        )


@dataclass(frozen=True)
class WithoutColumns(Source):
    """One of a table's files, without the `hidden` columns."""

    file: Source
    hidden: frozenset[str]

    def splits(self, counted: bool) -> Iterator[Split]:
        return self.file.splits(counted)

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        for chunk in self.file.read(split, wanted):
            table = chunk.table.drop_columns(self.hidden.intersection(chunk.table.column_names))
            header = tuple(name for name in chunk.header if name not in self.hidden)
            yield replace(chunk, table=table, header=header)


@dataclass(frozen=True)
class DeltaScan(Tabular):
    """A table as deltalake reads it, by one worker: its rows at `version`, or its changes."""

    version: int
    changes_from: int | None

    @classmethod
    def of(cls, folder: str, version: int, reading: ReadingSettings) -> "DeltaScan":
        if (first := reading.delta_changes_from) is not None and first > version:
            raise InputError(f"{folder} has no changes from version {first}; its last is {version}")
        return cls(folder, reading.envelopes, version, first)

    def splits(self, counted: bool) -> Iterator[Split]:
        rows = sum(len(chunk.rows) for chunk in self.head()) if counted else None
        yield Split(0, None, 0, rows)

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        with _table(self.path, self.version) as table:
            reader = pa.RecordBatchReader.from_stream(self._stream(table))
            columns = self._columns(reader.schema, wanted)
            batches = (batch.select(columns) for batch in reader)
            partitions = dict.fromkeys(table.metadata().partition_columns, PARTITION)
            for chunk in self._chunks(batches, reader.schema, 0, wanted):
                yield replace(chunk, aside={**chunk.aside, **partitions})

    def _stream(self, table: Any) -> Any:
        from deltalake import QueryBuilder

        if self.changes_from is None:
            return QueryBuilder().register("t", table).execute("SELECT * FROM t")
        return table.load_cdf(starting_version=self.changes_from, ending_version=self.version)


def _resolved(folder: str, path: str) -> str:
    """The log holds paths as URIs, which are relative unless the table is a shallow clone."""
    return files.from_uri(path) if "://" in path else files.join(folder, unquote(path))


@contextmanager
def _table(folder: str, version: int | None) -> Iterator[Any]:
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{folder} is a Delta table; to read it, pip install 'pointsketch[delta]'"
        ) from None
    try:
        yield deltalake.DeltaTable(folder, version=version)
    except InputError:
        raise
    except Exception as error:  # deltalake raises plain exceptions too
        raise InputError(f"{folder} cannot be read as a Delta table: {error}") from None
