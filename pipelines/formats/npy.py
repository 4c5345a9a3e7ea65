"""NumPy's .npy files, split anywhere."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from pointsketch.pipelines.formats import base
from pointsketch.pipelines.formats.base import Source, Split
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Chunk, Wanted, numbered, require


@dataclass(frozen=True)
class Npy(Source):
    """A matrix with a point in each row, or a record array. Nothing in it is ever unpickled."""

    offset: int
    dtype: Any
    rows: int
    width: int
    by_column: bool

    @classmethod
    def open(cls, path: str) -> Self:
        with files.open_binary(path) as file:
            try:
                read = (
                    npy.read_array_header_1_0
                    if npy.read_magic(file)[0] == 1
                    else npy.read_array_header_2_0
                )
                shape, by_column, dtype = read(file)
            except Exception as error:  # NumPy lets through whatever its parser raises
                raise InputError(f"it is not a .npy file: {error}") from None
            offset = file.tell()
        kinds = [dtype[name].kind for name in dtype.names] if dtype.names else [dtype.kind]
        if set(kinds) - set("biufUM"):
            raise InputError(f"arrays of {dtype} are not read; save numbers")
        if len(shape) not in ((1,) if dtype.names else (1, 2)) or min(shape) < 0 or 0 in shape[1:]:
            raise InputError(f"expected one point in each row of a matrix, not shape {shape}")
        if offset + math.prod(shape) * dtype.itemsize > files.match(path)[path]:
            raise InputError("the .npy file is truncated")
        return cls(path, offset, dtype, shape[0], math.prod(shape[1:]), by_column)

    def splits(self, counted: bool) -> Iterator[Split]:
        step = max(base.SPLIT_BYTES // (self.width * self.dtype.itemsize), 1)
        for start in range(0, self.rows, step):
            stop = min(start + step, self.rows)
            yield Split(start, stop, start, stop - start)

    def read(self, split: Split, wanted: Wanted | None) -> Iterator[Chunk]:
        names = self.dtype.names or numbered(self.width)
        for name in set(wanted.names if wanted else ()).difference(names):
            require(name, names)
        stop, step = self.rows if split.stop is None else split.stop, base.chunk_rows(len(names))
        with files.open_binary(self.path) as file:
            for start in range(split.start, stop, step):
                count = min(step, stop - start)
                table = pa.table(self._columns(file, start, count), names)
                yield Chunk(self.path, table, np.arange(count) + start + 1, header=tuple(names))

    def _columns(self, file: IO[bytes], start: int, count: int) -> list[Any]:
        def values(first: int, size: int) -> Any:
            file.seek(self.offset + first * self.dtype.itemsize)
            raw = np.frombuffer(file.read(size * self.dtype.itemsize), self.dtype)
            return raw.astype(self.dtype.newbyteorder("="), copy=False)

        if self.by_column and not self.dtype.names:
            return [values(j * self.rows + start, count) for j in range(self.width)]
        block = values(start * self.width, count * self.width)
        if self.dtype.names:
            return [block[name] for name in self.dtype.names]
        return list(np.ascontiguousarray(block.reshape(count, self.width).T))
