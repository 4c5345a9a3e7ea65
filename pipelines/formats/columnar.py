"""Files of Arrow tables: Parquet, ORC, and Arrow's own, each split at its groups of rows."""

import base64
import json
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pointsketch.pipelines.formats import base
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.formats.envelopes import chunk_of_records
from pointsketch.pipelines.storage import files
from pointsketch.transforms.rows import BOX, CATEGORY, INDEX, Chunk, Wanted, flattened, is_vector

ARROW_MAGIC = b"ARROW1"

_PEEKED_ROWS = 16


@dataclass(frozen=True)
class Tabular(Source):
    """A source whose rows come as Arrow batches."""

    envelopes: str | None

    def _columns(self, schema: pa.Schema, wanted: Wanted | None) -> list[str]:
        """The top-level columns that hold what is wanted."""
        if wanted is None or self.envelopes:
            return list(schema.names)
        found = wanted.among(_header(schema))
        present = set(schema.names)
        tops = (
            name if name in present else next(top for top in present if name.startswith(f"{top}."))
            for name in found
        )
        return list(dict.fromkeys(tops)) or schema.names[:1]

    def _chunks(
        self, batches: Iterable[Any], schema: pa.Schema, done: int, wanted: Wanted | None
    ) -> Iterator[Chunk]:
        header, metadata = _header(schema), schema.metadata or {}
        aside = _set_aside_by_pandas(metadata) | _bounding_boxes(metadata)
        for whole in batches:
            step = _rows_at_once(whole) if len(whole) else 1
            for start in range(0, len(whole), step):
                table = pa.table(whole.slice(start, step))
                if self.envelopes:
                    records = enumerate(table.to_pylist(), done + 1)
                    yield chunk_of_records(self.path, records, [], self.envelopes, wanted)
                else:
                    rows = np.arange(len(table)) + done + 1
                    yield Chunk(self.path, flattened(table), rows, header=header, aside=aside)
                done += len(table)


@dataclass(frozen=True)
class _File(Tabular):
    def splits(self, counted: bool) -> Iterator[Split]:
        with self._open() as file:
            sizes = [(i, size, rows) for i, (size, rows) in enumerate(self._groups(file))]
        return base.group(sizes)

    @abstractmethod
    def _groups(self, file: Any) -> Iterable[tuple[int, int]]:
        """The bytes and the rows of each part that can be read by itself."""

    def _open(self) -> Any:
        return pa.OSFile(self.path) if files.is_local(self.path) else files.open_binary(self.path)


@dataclass(frozen=True)
class Parquet(_File):
    def _groups(self, file: Any) -> Iterator[tuple[int, int]]:
        metadata = pq.read_metadata(file)
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            least = 4 * group.num_rows * group.num_columns
            yield max(group.total_byte_size, least), group.num_rows

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        with self._open() as file:
            # Spark's old timestamps reach far beyond the years that nanoseconds can hold.
            reader = pq.ParquetFile(file, coerce_int96_timestamp_unit="us")
            schema = reader.schema_arrow
            columns = self._columns(schema, wanted)
            groups = range(reader.num_row_groups)[split.start : split.stop]
            chosen = set(columns)
            values = sum(_width(field.type) for field in schema if field.name in chosen)
            batches = reader.iter_batches(
                base.chunk_rows(values), groups, columns, use_threads=False
            )
            instants = _instants(reader)
            for chunk in self._chunks(batches, schema, split.rows_before, wanted):
                yield replace(chunk, table=_in_utc(chunk.table, instants))


@dataclass(frozen=True)
class Orc(_File):
    def _groups(self, file: Any) -> Iterator[tuple[int, int]]:
        reader = _orc_reader(file)
        for stripe in range(reader.nstripes):  # Arrow tells a stripe's rows only by reading it
            rows = reader.read_stripe(stripe, reader.schema.names[:1]).num_rows
            yield 4 * rows * len(reader.schema), rows

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        with self._open() as file:
            reader = _orc_reader(file)
            columns = self._columns(reader.schema, wanted)
            stripes = range(reader.nstripes)[split.start : split.stop]
            dotted = any("." in name for name in columns)  # which ORC would take for a path
            batches = (reader.read_stripe(i, None if dotted else columns) for i in stripes)
            yield from self._chunks(batches, reader.schema, split.rows_before, wanted)


@dataclass(frozen=True)
class ArrowIpc(_File):
    """Arrow's file format, which is Feather, or its stream format, which cannot be split."""

    def _groups(self, file: Any) -> Iterator[tuple[int, int]]:
        reader = _ipc_reader(file)
        batches = _ipc_batches(reader, slice(None))
        sizes = [(batch.get_total_buffer_size(), len(batch)) for batch in batches]
        if isinstance(reader, pa.ipc.RecordBatchFileReader):
            return iter(sizes)
        return iter([(0, sum(rows for _, rows in sizes))])

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        with self._open() as file:
            reader = _ipc_reader(file)
            columns = self._columns(reader.schema, wanted)
            batches = _ipc_batches(reader, slice(split.start, split.stop))
            chosen = (batch.select(columns) for batch in batches)
            yield from self._chunks(chosen, reader.schema, split.rows_before, wanted)


def _instants(reader: pq.ParquetFile) -> set[str]:
    """The INT96 columns, which hold UTC and do not say so; but for those that Arrow wrote naive."""
    leaves = map(reader.schema.column, range(len(reader.schema)))
    found = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
    if found and (stored := (reader.metadata.metadata or {}).get(b"ARROW:schema")):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        columns = flattened(schema.empty_table()).schema
        found -= {field.name for field in columns if not getattr(field.type, "tz", None)}
    return found


def _in_utc(table: pa.Table, names: set[str]) -> pa.Table:
    for place, field in enumerate(table.schema if names else ()):
        if field.name in names and pa.types.is_timestamp(field.type):
            instants = table.column(place).cast(pa.timestamp(field.type.unit, "UTC"))
            table = table.set_column(place, field.name, instants)
    return table


def _orc_reader(file: Any) -> Any:
    from pyarrow import orc  # not every build of Arrow has it

    return orc.ORCFile(file)


def _ipc_reader(file: Any) -> Any:
    is_file = file.read(len(ARROW_MAGIC)) == ARROW_MAGIC
    file.seek(0)
    return pa.ipc.open_file(file) if is_file else pa.ipc.open_stream(file)


def _ipc_batches(reader: Any, part: slice) -> Iterator[Any]:
    batches = reader
    if isinstance(reader, pa.ipc.RecordBatchFileReader):
        batches = map(reader.get_batch, range(reader.num_record_batches)[part])
    for batch in batches:
        batch.validate(full=True)  # Arrow trusts the offsets in these files
        yield batch


def _header(schema: pa.Schema) -> tuple[str, ...]:
    empty = pa.table([pa.nulls(0, kind) for kind in schema.types], schema.names)
    return tuple(flattened(empty).column_names)


def _width(kind: Any) -> int:
    return int(getattr(getattr(kind, "storage_type", kind), "list_size", 1))


def _rows_at_once(batch: Any) -> int:
    """Sparse vectors are made dense, which may take far more memory than they do."""
    values = sum(map(_width, batch.schema.types))
    if any(map(is_vector, batch.schema.types)):
        values = flattened(pa.table(batch.slice(0, _PEEKED_ROWS))).nbytes // (8 * _PEEKED_ROWS)
    return base.chunk_rows(values)


def _set_aside_by_pandas(metadata: Mapping[bytes, bytes]) -> dict[str, str]:
    """Its index, and its categories, which Parquet stores as plain numbers if they are numbers."""
    aside = {}
    with suppress(KeyError, ValueError, TypeError):
        stated = json.loads(metadata[b"pandas"])
        aside = {name: INDEX for name in stated["index_columns"] if isinstance(name, str)}
        for column in stated["columns"]:
            if column["pandas_type"] == "categorical":
                aside.setdefault(column["field_name"], CATEGORY)
    return aside


def _bounding_boxes(metadata: Mapping[bytes, bytes]) -> dict[str, str]:
    """The columns in which GeoParquet repeats each geometry's extent, as an index."""
    boxes: dict[str, str] = {}
    with suppress(KeyError, ValueError, TypeError, AttributeError):
        for column in json.loads(metadata[b"geo"])["columns"].values():
            paths = column.get("covering", {}).get("bbox", {}).values()
            boxes |= {".".join(path): BOX for path in paths}
    return boxes
