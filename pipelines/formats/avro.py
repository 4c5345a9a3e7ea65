"""Avro container files, split at their blocks."""

import io
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import fastavro
import numpy as np
import pyarrow as pa

from pointsketch.pipelines.formats import base, connect
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.formats.envelopes import chunk_of_records
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Chunk, Wanted, table_of

MAGIC = b"Obj\x01"

_SYNC_BYTES = 16
_RUN_ROWS, _RUNS = 512, 64


@dataclass(frozen=True)
class Avro(Source):
    envelopes: str | None

    def splits(self, counted: bool) -> Iterator[Split]:
        blocks, size = [], files.match(self.path)[self.path]
        with files.open_binary(self.path) as file:
            _header(file)
            while (start := file.tell()) < size:
                rows, length = (int(_read(file, "long")) for _ in range(2))
                if min(rows, length) < 0 or file.seek(length + _SYNC_BYTES, io.SEEK_CUR) > size:
                    raise InputError("the Avro file is truncated or corrupt")
                blocks.append((start, length, rows))
        return base.group(blocks)

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        with files.open_binary(self.path) as file:
            header = _header(file)
            if split.stop is None and not split.start:
                file.seek(0)
                stream = file
            else:
                file.seek(split.start)
                stream = io.BytesIO(
                    header + file.read(-1 if split.stop is None else split.stop - split.start)
                )
            records = records_in(stream, self.envelopes)
            yield from chunks(self.path, records, split.rows_before, self.envelopes, wanted)


def records_in(stream: IO[bytes], envelopes: str | None = None) -> Iterator[Any]:
    try:
        reader = fastavro.reader(stream)
        yield from with_schema(reader, reader.writer_schema, envelopes)
    except Exception as error:  # fastavro lets through whatever its codecs raise
        raise InputError(f"the Avro data is truncated or corrupt: {error}") from None


def with_schema(records: Iterator[Any], schema: Any, envelopes: str | None) -> Iterator[Any]:
    """Debezium's dates are plain numbers to Avro, so each envelope takes its types along."""
    if envelopes != "debezium" or not isinstance(schema, dict):
        return records
    types = connect.schema_of_avro(schema)
    return ({"schema": types, "payload": r} if "op" in r else r for r in records)


def chunks(
    source: str, records: Iterable[Any], done: int, envelopes: str | None, wanted: Wanted | None
) -> Iterator[Chunk]:
    records = iter(records)
    if envelopes:
        while batch := list(itertools.islice(records, _RUN_ROWS * _RUNS)):
            yield chunk_of_records(source, enumerate(batch, done + 1), [], envelopes, wanted)
            done += len(batch)
        return
    for _, alike in itertools.groupby(_tables(records), lambda table: table.schema):
        while runs := list(itertools.islice(alike, _RUNS)):
            table = pa.concat_tables(runs)
            header = tuple(table.column_names)
            if wanted:
                wanted.among(header)
            yield Chunk(source, table, np.arange(len(table)) + done + 1, header=header)
            done += len(table)


def _tables(records: Iterator[Any]) -> Iterator[pa.Table]:
    """Convert a short run at a time, while it is in cache."""
    while run := list(itertools.islice(records, _RUN_ROWS)):
        if set(map(type, run)) != {dict}:
            raise InputError("the Avro data must be records, with a field for each column")
        yield table_of(run)


def _header(file: IO[bytes]) -> bytes:
    if file.read(len(MAGIC)) != MAGIC:
        raise InputError("it is not an Avro container file")
    _read(file, {"type": "map", "values": "bytes"})
    size = file.tell() + _SYNC_BYTES
    file.seek(0)
    return file.read(size)


def _read(file: IO[bytes], schema: Any) -> Any:
    try:
        return fastavro.schemaless_reader(file, schema, None)
    except Exception:
        raise InputError("the Avro file is truncated or corrupt") from None
