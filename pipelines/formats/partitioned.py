"""A file in a partition of a table, whose values are in its path and not in its rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.sketches import Notice
from pointsketch.transforms.rows import PARTITION, Chunk, Wanted, find


@dataclass(frozen=True)
class Partitioned(Source):
    """A column that the file has too is taken from the file."""

    file: Source
    values: Mapping[str, str | None]

    @property
    def header_rows(self) -> int:
        return self.file.header_rows

    @property
    def notes(self) -> tuple[str, ...]:
        return self.file.notes

    @property
    def notices(self) -> tuple[Notice, ...]:
        return self.file.notices

    def splits(self, counted: bool) -> Iterator[Split]:
        return self.file.splits(counted)

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        if wanted:
            ours = tuple(name for name in wanted.names if find(name, list(self.values)))
            others = tuple(name for name in wanted.names if name not in ours)
            wanted = replace(wanted, names=others, optional=wanted.optional + ours)
        return map(self._with_values, self.file.read(split, wanted))

    def _with_values(self, chunk: Chunk) -> Chunk:
        table, aside = chunk.table, dict(chunk.aside)
        for name, value in self.values.items():
            if table.num_columns and not find(name, chunk.header or table.column_names):
                column = pa.repeat(pa.scalar(value, pa.string()), len(table))
                table, aside[name] = table.append_column(name, column), PARTITION
        return replace(chunk, table=table, aside=aside)
