"""Files as a source and as sinks."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pointsketch.pipelines.config.model import flag
from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.connectors import folders, tables
from pointsketch.pipelines.connectors.base import Endpoint, Sink
from pointsketch.pipelines.formats import delta, writers
from pointsketch.pipelines.formats.base import Source
from pointsketch.pipelines.formats.detection import format_of, naming, open_source
from pointsketch.pipelines.formats.partitioned import Partitioned
from pointsketch.pipelines.storage import files, spool
from pointsketch.sketches import InputError


@dataclass(frozen=True)
class InputFiles:
    """The files that a job reads, in order, with their sizes."""

    sizes: Mapping[str, int]
    partitions: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    """The columns that a file's place in its table gives it."""

    scans: Mapping[str, Source] = field(default_factory=dict)
    """The readers of tables that are not read file by file. Each counts as one file."""

    hidden: frozenset[str] = frozenset()
    """Columns that a table's writer keeps in its files for itself."""

    @classmethod
    def matching(
        cls, patterns: Sequence[str], reading: ReadingSettings | None = None
    ) -> "InputFiles":
        """Each pattern must match something, and no file twice. Pipes are read to their end."""
        reading = reading or ReadingSettings()
        sizes: dict[str, int] = {}
        partitions: dict[str, Mapping[str, str | None]] = {}
        scans: dict[str, Source] = {}
        hidden = frozenset[str]()
        patterns = list(map(files.from_uri, patterns))
        for pattern in patterns:
            found = _found(pattern, reading)
            if twice := found.sizes.keys() & sizes.keys():
                raise InputError(f"{min(twice)} is among the inputs twice; name it once")
            sizes |= found.sizes
            partitions |= found.partitions
            scans |= found.scans
            hidden |= found.hidden
        for name in "delta_version", "delta_changes_from":
            if getattr(reading, name) is not None and not any(map(tables.is_delta, patterns)):
                raise InputError(f"{flag(name)} needs the folder of a Delta table as an input")
        return cls(sizes, partitions, scans, hidden)

    @property
    def paths(self) -> list[str]:
        return list(self.sizes)

    @property
    def total_bytes(self) -> int:
        return sum(self.sizes.values())

    def open(self, path: str, reading: ReadingSettings, expected: Sequence[str]) -> Source:
        """The reader for one of the files, which should have the `expected` columns."""
        source = self.scans.get(path) or open_source(path, reading, expected)
        if self.hidden:
            source = delta.WithoutColumns(path, source, self.hidden)
        values = self.partitions.get(path)
        return Partitioned(path, source, values) if values else source

    @property
    def are_sketches(self) -> bool:
        if (first := self.paths[0]) in self.scans:
            return False
        with naming(first):
            return format_of(first) == "sketch"


def _found(pattern: str, reading: ReadingSettings) -> InputFiles:
    if files.is_local(pattern) and spool.is_pipe(pattern):
        return InputFiles(files.match(spool.copy_of(pattern)))
    matches = files.match(pattern)
    is_folder = pattern not in matches and files.is_folder(pattern)
    if is_folder and tables.is_delta(pattern):
        return _delta_table(pattern, reading)
    if pattern in matches:
        sizes = matches
    elif is_folder:
        sizes = tables.committed(folders.data_files(pattern))
    else:
        sizes = tables.committed(folders.data_among(matches, pattern))
    if not sizes:
        advice = "; to read all that is in a folder, give the folder" if "*" in pattern else ""
        cause = "none of its files is committed" if is_folder else "no such file"
        raise InputError(f"{pattern}: {cause}{advice}")
    tables.check_live(sizes)
    partitions = {path: folders.partition_of(path, pattern) for path in sizes if is_folder}
    return InputFiles(sizes, partitions)


def _delta_table(folder: str, reading: ReadingSettings) -> InputFiles:
    table = delta.listing(folder, reading.delta_version)
    if table.is_plain and table.sizes and reading.delta_changes_from is None:
        return InputFiles(table.sizes, table.partitions, hidden=table.hidden)
    scan = delta.DeltaScan.of(folder, table.version, reading)
    return InputFiles({folder: sum(table.sizes.values())}, scans={folder: scan})


class RecordFile(Sink):
    """Results, dead letters or rows, in the format that the file's name promises."""

    def check(self) -> None:
        writers.check_name(self.address)
        _check_writable(self.address)

    def write(self, records: Iterable[writers.Record]) -> None:
        writers.write(self.address, records)


class CentersFile(Endpoint):
    """A file of records, or else .npy or .geojson."""

    def check(self) -> None:
        if not self.address.lower().endswith(".npy"):
            writers.check_name(self.address)
        _check_writable(self.address)


@dataclass(frozen=True)
class Document(Endpoint):
    """A file that is written in one format alone: a sketch, a page or a job."""

    format: str

    def check(self) -> None:
        promised, compression = writers.promised_by(self.address)
        if compression or promised not in (None, self.format):
            raise InputError(f"{self.address} would hold another format; end it in .{self.format}")
        _check_writable(self.address)


class Folder(Endpoint):
    """A folder for several sketches."""

    def check(self) -> None:
        if os.path.isfile(self.address):
            raise InputError(f"{self.address} is a file, and several sketches need a folder")
        _check_writable(files.join(self.address, "any.sketch"))


def _check_writable(address: str) -> None:
    """Refuse a local path at which no file could be made."""
    if not files.is_local(address):
        return
    path = Path(address)
    if path.is_dir():
        raise InputError(f"{address} is a folder; name a file")
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if not os.access(nearest, os.W_OK) or not (nearest == path or nearest.is_dir()):
        raise InputError(f"{address} cannot be written")
