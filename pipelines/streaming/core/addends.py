"""An addend is some of a slice's rows as bytes: the rows themselves, or a sketch for each branch.

Addends are stored in checkpoints and savepoints, so their layout is fixed; see docs/format.md.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import fixed_part, grow
from pointsketch.transforms.rows import ITEMS, POINTS, POSITION, Batch

_LENGTH = struct.Struct("<I")

_ROWS_AT_ONCE = 20_000
"""Small addends are joined up to this many rows, since an update has a fixed cost."""


class AddendStore(Protocol):
    """Where a driver keeps the addends of each key's slices, which are known by their starts."""

    def add(self, key: str, start: int, addend: bytes) -> None: ...

    def read(self, key: str, start: int) -> Iterable[bytes]: ...

    def remove(self, key: str, start: int) -> None: ...


def of_rows(batch: Batch) -> bytes:
    """Only the arrays that go into sketches are kept."""
    arrays: dict[Any, Any] = {"weights": batch.weights}
    for role, array in batch.arrays.items():
        if role in (POINTS, ITEMS, POSITION) or isinstance(role, tuple):
            arrays[role] = array
    return of_arrays(arrays)


def of_arrays(arrays: Mapping[Any, NDArray[Any]]) -> bytes:
    """Each array's name is text, or a tuple of text and numbers."""
    header = {"arrays": [[role, a.dtype.str, a.shape] for role, a in arrays.items()]}
    return _framed(header, [array.tobytes() for array in arrays.values()])


def of_sketches(sketches: Sequence[Sketch[Any]]) -> bytes:
    parts = [sketch.to_bytes(canonical=False) for sketch in sketches]
    return _framed({"sketches": list(map(len, parts))}, parts)


def sketch_rows(plan: Plan, batch: Batch) -> list[Sketch[Any]]:
    sketches = empty(plan)
    _update(plan, sketches, [batch])
    return sketches


def empty(plan: Plan) -> list[Sketch[Any]]:
    return [fixed_part(branch.like) for branch in plan.branches]


def add(plan: Plan, totals: list[Sketch[Any]], addends: Iterable[bytes]) -> None:
    """Add the addends to a sketch for each branch, whose guide may grow."""
    waiting: list[Batch] = []
    waiting_rows = 0
    for addend in addends:
        header, body = opened(addend)
        if "sketches" in header:
            for total, sketch in zip(totals, _sketches(header, body), strict=True):
                total += sketch
            continue
        waiting.append(_batch(arrays_in(header, body)))
        waiting_rows += len(waiting[-1])
        if waiting_rows >= _ROWS_AT_ONCE:
            _update(plan, totals, waiting)
            waiting, waiting_rows = [], 0
    if waiting:
        _update(plan, totals, waiting)
    for total in totals:
        grow(total)


def sketches_in(addend: bytes) -> list[Sketch[Any]]:
    """One for each branch, or none if it holds rows."""
    return list(_sketches(*opened(addend)))


def _sketches(header: dict[str, Any], body: memoryview) -> Iterator[Sketch[Any]]:
    for size in header.get("sketches", ()):
        yield Sketch.from_bytes(bytes(body[:size]))
        body = body[size:]


def opened(addend: bytes) -> tuple[dict[str, Any], memoryview]:
    """The header and the body. Raises `InputError` if the checksum does not match."""
    framed = memoryview(addend)[_LENGTH.size :]
    if addend[: _LENGTH.size] != _LENGTH.pack(zlib.crc32(framed)) or len(framed) < _LENGTH.size:
        raise InputError("a piece of its state fails its checksum")
    end = _LENGTH.size + _LENGTH.unpack_from(framed)[0]
    return json.loads(bytes(framed[_LENGTH.size : end])), framed[end:]


def _framed(header: dict[str, Any], parts: Sequence[bytes]) -> bytes:
    text = json.dumps(header, separators=(",", ":")).encode()
    framed = b"".join([_LENGTH.pack(len(text)), text, *parts])
    return _LENGTH.pack(zlib.crc32(framed)) + framed


def arrays_in(header: dict[str, Any], body: memoryview) -> dict[Any, Any]:
    arrays: dict[Any, Any] = {}
    for role, dtype, shape in header["arrays"]:
        array = np.frombuffer(body, dtype, math.prod(shape)).reshape(shape)
        arrays[role if isinstance(role, str) else tuple(role)] = array.copy()
        body = body[array.nbytes :]
    return arrays


def _batch(arrays: dict[Any, Any]) -> Batch:
    weights = arrays.pop("weights")
    return Batch("", np.zeros(len(weights), np.int64), weights, arrays)


def _update(plan: Plan, sketches: Sequence[Sketch[Any]], batches: Sequence[Batch]) -> None:
    batch = Batch.concatenate(batches)
    for branch, sketch in zip(plan.branches, sketches, strict=True):
        sketch.update(branch.updates(batch))
        grow(sketch)
