"""What every reader gives: splits that workers can read apart as chunks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pointsketch.sketches import Notice
from pointsketch.transforms.rows import Chunk, Wanted

SPLIT_BYTES = 32_000_000
CHUNK_BYTES = 4_000_000
MAX_ROW_BYTES = 16_000_000

_MOST_ROWS = 65_536


@dataclass(frozen=True)
class Split:
    """A part of a source, in units that the source chooses, and the rows that it holds."""

    start: int
    stop: int | None
    rows_before: int
    rows: int | None


@dataclass(frozen=True)
class Source(ABC):
    path: str

    @abstractmethod
    def splits(self, counted: bool) -> Iterator[Split]:
        """Parts that cover the file. With `counted`, each knows its number of rows."""

    @abstractmethod
    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        """The split's rows, with at least the wanted columns; None wants them all."""

    def head(self) -> Iterator[Chunk]:
        """The rows from the top, with every column, without planning the splits."""
        return self.read(Split(0, None, 0, None), None)

    @property
    def header_rows(self) -> int:
        """The rows above the data."""
        return 0

    @property
    def notes(self) -> tuple[str, ...]:
        """What was inferred about the file that its owner should know."""
        return ()

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What may have been inferred wrongly."""
        return ()


def chunk_rows(values_per_row: int) -> int:
    return min(max(CHUNK_BYTES // (4 * max(values_per_row, 1)), 256), _MOST_ROWS)


def group(sizes: Sequence[tuple[int, int, int]]) -> Iterator[Split]:
    """Join consecutive (start, bytes, rows) pieces into splits of about `SPLIT_BYTES`."""
    first, size, before, rows = 0, 0, 0, 0
    for index, (_, piece_bytes, piece_rows) in enumerate(sizes):
        size, rows = size + piece_bytes, rows + piece_rows
        last = index + 1 == len(sizes)
        if size >= SPLIT_BYTES or last:
            yield Split(sizes[first][0], None if last else sizes[index + 1][0], before, rows)
            first, size, before, rows = index + 1, 0, before + rows, 0
