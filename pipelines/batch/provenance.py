"""Which input gave how many rows to each key and window, and where the bad rows belonged."""

import json
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import islice
from operator import add
from typing import Any

import apache_beam as beam
import numpy as np
from numpy.typing import NDArray

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.storage.table.rows import HEAD_BITS, Contribution
from pointsketch.pipelines.storage.table.writing import stored_slot
from pointsketch.transforms.rows import (
    FRACTION,
    ORDER,
    POSITION,
    TIME,
    Batch,
    Schema,
    Slot,
    Windowing,
    chunk_of,
    decode,
    fold,
)

_LETTERS_AT_ONCE = 10_000


class Contributions(beam.PTransform):
    """Batches to a pair for each input, key and window: the slot, and a `Contribution`'s fields."""

    def __init__(self, windowing: Windowing) -> None:
        super().__init__()
        self._windowing = windowing

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        parts = beam.FlatMap(_parts, self._windowing).with_output_types(tuple[str, Any])
        return (
            batches
            | parts
            | beam.CombinePerKey(_joined)
            | beam.MapTuple(lambda name, part: (json.loads(name)[1:], vars(part)))
        )


def _parts(batch: Batch, windowing: Windowing) -> Iterator[tuple[str, Contribution]]:
    for slot, rows in windowing.cut(batch):
        hashes, moments, first = _hashes(rows), rows.arrays.get(TIME), np.argmin(rows.rows)
        part = Contribution(
            input=batch.source,
            digest=int(hashes.sum()),
            rows=len(rows),
            head=(int(rows.rows[first]) << HEAD_BITS) + int(hashes[first]) % 2**HEAD_BITS,
            first=None if moments is None else int(moments.min()),
            last=None if moments is None else int(moments.max()),
        )
        yield json.dumps([batch.source, *stored_slot(slot)]), part


def _hashes(batch: Batch) -> NDArray[np.uint64]:
    """Of what each row means, and not of its place in the input. Tables store their sums."""
    arrays = {r: a for r, a in batch.arrays.items() if r not in (POSITION, ORDER, FRACTION)}
    total = np.zeros(len(batch), np.uint64)
    for role, array in (arrays | {"weight": batch.real_weights.astype(float)}).items():
        if array.dtype.kind == "U":  # the zeros that pad it to its longest text add nothing
            array = np.ascontiguousarray(array).view(np.uint32)
        elif array.dtype.kind == "f":
            array = (array.astype(np.float64, copy=False) + 0.0).view(np.uint64)
        words = array.reshape(len(batch), -1).astype(np.uint64)
        seeds = np.arange(words.shape[1], dtype=np.uint64) + (zlib.crc32(str(role).encode()) << 32)
        words ^= words >> 32
        total += words @ (_mixed(seeds) | 1)
    return _mixed(total)


def _mixed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finalizer of SplitMix64."""
    words = (words ^ words >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ words >> 31)


def _joined(parts: Iterable[Contribution | None]) -> Contribution | None:
    found = [part for part in parts if part]
    return reduce(add, found) if found else None


def places_of(letters: Iterable[bytes], plan: Plan) -> Counter[tuple[str, Slot | None]]:
    """How many dead letters each input has in each slot, or in None if that cannot be read."""
    schema = Schema(as_points=False, key=plan.schema.key, time=plan.schema.time)
    names = {fold(name): name for name in (schema.key, schema.time) if name}
    found, parsed = Counter[tuple[str, Slot | None]](), map(json.loads, letters)
    while some := list(islice(parsed, _LETTERS_AT_ONCE)):
        found.update((letter["source"], None) for letter in some)
        cells = (_cells(letter["record"], names) for letter in some)
        if records := [(at, own) for at, own in enumerate(cells) if len(own) == len(names) > 0]:
            chunk = chunk_of("", records, [], schema.wanted)
            for slot, rows in plan.windowing.cut(
                decode(chunk, schema, plan.job.spelling, None).batch
            ):
                for source in (some[at]["source"] for at in rows.rows):
                    found[source, None] -= 1
                    found[source, stored_slot(slot)] += 1
    return +found


def _cells(record: Any, names: dict[str, str]) -> dict[str, Any]:
    pairs = record.items() if isinstance(record, dict) else ()
    return {names[fold(n)]: value for n, value in pairs if fold(n) in names and value is not None}
