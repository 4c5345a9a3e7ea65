"""Sketches for F2, the sum of the squared frequencies of the items."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Ints
from pointsketch.sketches.base.errors import MORE_DELETES, InputError, NoAnswerError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import MAX_MEMORY, MIN_MEMORY, whole
from pointsketch.sketches.core import blocks, checks
from pointsketch.sketches.core.buffered import BufferedSketch, BufferedSpec, recovery_size
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.core.updates import Updates
from pointsketch.sketches.moments import items
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.hashing import mix
from pointsketch.sketches.tables.records import Block, Layout, Rows
from pointsketch.sketches.tables.sample import Z_95
from pointsketch.sketches.tables.store import Shapes

_ROW = 64
"""Counters are laid out in rows of this many."""

_COUNTER_BYTES = 3
_BLOCKS = 44
_FIRST_WIDTH = 512
_IMPOSSIBLE = 1.25
"""F2 is at most the count squared. Beyond noise, only negative frequencies can make it more."""


@dataclass(frozen=True, kw_only=True)
class F2Spec(BufferedSpec):
    """Block i has 2^width_bits[i] counters. The fixed-size sketch has one block."""

    width_bits: tuple[int, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("blocks", len(self.width_bits), 1, 2**blocks.BLOCK_BITS)
        for before, bits in zip((6, *self.width_bits), self.width_bits, strict=False):
            whole("width_bits", bits, before, 28)

    @property
    def bits(self) -> tuple[int, ...]:
        return (*items.BITS, blocks.BLOCK_BITS)

    def shapes(self) -> Shapes:
        counters = {f"block {i}": (2**bits // _ROW, _ROW) for i, bits in enumerate(self.width_bits)}
        return {**super().shapes(), **counters, "counts": (1, 2**blocks.BLOCK_BITS)}


class _CountSketch(BufferedSketch[F2Spec]):
    """Each item adds its weight, with a random sign, to one counter of its block."""

    def f2(self) -> Result:
        """The sum over distinct live items of the square of their number of copies.

        Returns:
            The estimate, its interval, and as `error_bound` its relative error at 95%.

        Example:
            >>> sketch = F2Sketch()
            >>> sketch.insert([7, 7, 8])
            >>> sketch.f2().estimate
            5.0
        """
        return self._answer(Result, self._f2)

    def _encode(self, updates: Updates) -> Columns:
        hashes = items.encode(updates.points, self._spec.seed)
        columns = np.zeros((3, hashes.shape[1]), np.uint32)
        columns[:2] = hashes
        return columns

    def _absorb(self, block: Block) -> None:
        last = len(self._spec.width_bits) - 1
        places = np.minimum(block.columns[2], last)
        for i in np.flatnonzero(np.bincount(places)) if last else [0]:
            rows = block[places == i] if last else block
            _count(self._tables[f"block {i}"].reshape(-1), rows.columns, rows.weights)
            counts = self._tables["counts"][0]
            counts[i] = (int(counts[i]) + int(rows.weights.sum())) % field.P

    def _f2(self) -> Result:
        if (rows := self._live_rows()) is not None:
            return self._from_rows(Rows(rows.columns[:2], rows.weights).net())
        results = map(self._from_block, self._starts())
        best = min(results, key=lambda result: result.error_bound or 0.0)
        assert best.lower is not None
        if best.lower > _IMPOSSIBLE * self.count**2:
            raise NoAnswerError(MORE_DELETES)
        return best

    def _from_rows(self, rows: Rows) -> Result:
        result = self._sum_of_squares(rows.weights[rows.weights > 0])
        return checks.warned(result, checks.unmatched_deletes(rows.unmatched))

    def _sum_of_squares(self, frequencies: Ints) -> Result:
        value = float(sum(copies**2 for copies in frequencies.tolist()))
        return Result(
            count=self.count, estimate=value, lower=value, upper=value, exact=True, error_bound=0.0
        )

    def _starts(self) -> list[int]:
        return [0]

    def _from_block(self, start: int) -> Result:
        """The estimate of the sketch that starts at a block and ignores the n₁ items before it."""
        width = 2 ** self._spec.width_bits[start]
        counters = np.zeros(width)
        for i in range(start, len(self._spec.width_bits)):
            if f"block {i}" in self._tables:
                counters += field.signed(self._tables[f"block {i}"]).reshape(-1, width).sum(axis=0)
        estimate, deviation = max(float(counters @ counters), 1.0), math.sqrt(2 / width)
        # Among a few dozen heavy items the error comes in jumps, one for each pair that collides.
        squares = np.square(counters)
        squares[squares.argmax()] = 0
        jump = 2 * float(squares.max()) / estimate
        noise = Z_95 * deviation + min(jump, deviation) / 2
        skipped = int(self._tables["counts"][0, :start].sum())
        # As in Lemma 7, the skipped items lengthen the frequency vector by at most their number.
        lower, upper = estimate / (1 + noise), (math.sqrt(estimate / (1 - noise)) + skipped) ** 2
        bound = max(1 - estimate / upper, noise)
        return Result(
            count=self.count, estimate=estimate, lower=lower, upper=upper, error_bound=bound
        )


class F2Sketch(_CountSketch, kind="f2", spec=F2Spec):
    """F2 under inserts and deletes. A "point" here is an item: a number, a text, or a tuple.

    Args:
        memory: About the most bytes that the saved sketch takes; 2 MB by default.
        seed: Its randomness. Only sketches of one seed add up.

    Raises:
        InputError: The memory is not from 50 KB to 500 MB.

    Example:
        >>> sketch = F2Sketch()
        >>> sketch.insert(["a", "b", "a", "c"])
        >>> sketch.delete("c")
        >>> sketch.f2().estimate
        5.0
    """

    def __init__(self, *, memory: int | None = None, seed: int = 0) -> None:
        memory = whole(
            "memory (in bytes)", 2_000_000 if memory is None else memory, MIN_MEMORY, MAX_MEMORY
        )
        buckets, rest = recovery_size(Layout.of(items.BITS, seed), memory)
        width_bits = (rest // _COUNTER_BYTES).bit_length() - 1
        super().__init__(F2Spec(seed=seed, recovery_buckets=buckets, width_bits=(width_bits,)))

    def squared_distance(self, other: Self) -> Result:
        """The sum over all items of the squared difference between their counts here and there.

        Args:
            other: A sketch of the same spec.

        Returns:
            The estimate and its interval. `count` is how many more items `other` holds.

        Raises:
            InputError: The specs differ.

        Example:
            >>> monday, tuesday = F2Sketch(), F2Sketch()
            >>> monday.insert(["a", "a", "a", "b"])
            >>> tuesday.insert(["a", "b", "c"])
            >>> monday.squared_distance(tuesday).estimate
            5.0
        """
        self._check_alike(other, "compare")
        change = other - self
        if (rows := change._settle()) is None:
            return change._from_block(0)
        return change._sum_of_squares(Rows(rows.columns[:2], rows.weights).net().weights)


class ImprovingF2Sketch(_CountSketch, kind="f2-improving", spec=F2Spec):
    """F2 of inserts, with an error that vanishes as the stream grows.

    This is Algorithm 1 of "Asymptotically exact streaming algorithms" (Heinrich, Munteanu and
    Sohler, 2014). Each update carries its position in the stream. The paper's sketch i is the sum
    of blocks i and later, folded to the width of block i, so an item costs one update however many
    sketches are running.

    Args:
        seed: Its randomness. Only sketches of one seed add up.

    Example:
        >>> sketch = ImprovingF2Sketch()
        >>> sketch.insert(["a", "b", "a"], positions=[0, 1, 2])
        >>> sketch.f2().estimate
        5.0
    """

    def __init__(self, *, seed: int = 0) -> None:
        width_bits = tuple(round(math.log2(_FIRST_WIDTH * (i + 1) ** 2)) for i in range(_BLOCKS))
        super().__init__(F2Spec(seed=seed, recovery_buckets=1024, width_bits=width_bits))

    def screen(self, updates: Updates) -> Mapping[int, str]:
        return blocks.deletes_in(updates, np.size(updates.positions))

    @property
    def extras(self) -> tuple[str, ...]:
        return ("positions",)

    def _encode(self, updates: Updates) -> Columns:
        columns = super()._encode(updates)
        positions = blocks.positions_of(updates, columns.shape[1])
        columns[2] = blocks.block_of(positions, 1, len(self._spec.width_bits))
        return columns

    def _merge(self, other: Self, sign: int) -> None:
        if sign < 0:
            raise InputError(blocks.NO_DELETES)
        super()._merge(other, sign)

    def _flush(self) -> None:
        """Fold the outdated blocks into block 0, whose sketch thereby stays whole.

        Which are outdated depends on the count alone and only grows with it, so a part of the
        stream never folds a block that the whole stream would keep.
        """
        super()._flush()
        for i in range(1, self._first_current()):
            if f"block {i}" in self._tables:
                first = self._tables["block 0"]
                for part in self._tables[f"block {i}"].reshape(-1, first.size):
                    field.accumulate(first, part)
                del self._tables[f"block {i}"]

    def _first_current(self) -> int:
        """The sketch with the least bound by Lemma 7, ε = ε₂ + 3·n₁/√n. It outdates the earlier."""
        skipped = 2 ** np.arange(len(self._spec.width_bits)) // 2
        noise = Z_95 * np.sqrt(2 / 2.0 ** np.array(self._spec.width_bits))
        return int(np.argmin(noise + 3 * skipped / math.sqrt(max(self.count, 1))))

    def _starts(self) -> list[int]:
        later = np.flatnonzero(self._tables["counts"][0, : len(self._spec.width_bits)])
        return [0, *later[later >= self._first_current()].tolist()]


@kernel
def _count(counters: Ints, columns: Columns, weights: Ints) -> None:
    """The counter is the hash's low bits, so a table folds into any narrower one."""
    for i in range(len(weights)):
        hashed = mix(np.int64(columns[1, i]) << 32 | columns[0, i])
        at = hashed & (len(counters) - 1)
        counters[at] = field.add(counters[at], field.to_residue(weights[i] * (hashed >> 63 | 1)))
