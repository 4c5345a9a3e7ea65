"""Rows of small integers as records, the vectors that are added into buckets.

A record is `[1, checksum, packed columns..., zero padding]`. A bucket is a weighted sum of
records, so its first word is a count. If dividing by the count leaves a valid checksum, the bucket
holds copies of one row only, and gives that row up.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Columns, Ints
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.tables.field import WORD_BITS, P, inverse, multiply, signed, to_residue
from pointsketch.sketches.tables.hashing import mix, salts
from pointsketch.sketches.tables.simd import LANES, LINE, add_lanes, add_line, prefetch, transpose
from pointsketch.sketches.tables.store import aligned

HEAD = 2
"""The words before the packed columns: the count and the checksum."""

WORD_MASK = (1 << WORD_BITS) - 1

_INVERSES = np.array([0] + [pow(count, -1, P) for count in range(1, 256)])

_TILE = 128
_LOOKAHEAD = 64
"""Cache lines are fetched about this many ahead of their use."""

_WIDE, _ROWS_TOGETHER = 128, 4
"""Records of this many words outgrow the cache, so each is added to several buckets once it has
been fetched. At 768 columns, four were faster than two or seven."""


def padded(words: int) -> int:
    """The width of a record of this many words."""
    return -(-words // LANES) * LANES


@dataclass(frozen=True, eq=False)
class Rows:
    """Integer rows, stored by column, each with a signed multiplicity."""

    columns: Columns
    weights: Ints

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: slice | Ints | Bools) -> "Rows":
        if isinstance(chosen, slice):
            return Rows(np.ascontiguousarray(self.columns[:, chosen]), self.weights[chosen])
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Rows(self.columns.take(places, axis=1), self.weights[places])

    @property
    def unmatched(self) -> int:
        """The copies that were deleted without having been inserted, if the rows are net."""
        return -sum(self.weights[self.weights < 0].tolist())

    @staticmethod
    def concatenate(parts: "list[Rows]") -> "Rows":
        columns = np.concatenate([part.columns for part in parts], axis=1)
        return Rows(columns, np.concatenate([part.weights for part in parts]))

    def net(self) -> "Rows":
        """Each distinct row once, in lexicographic order, without those whose weights cancel."""
        if len(self) < 2:
            return self[self.weights != 0]
        keys = np.ascontiguousarray(self.columns.T, ">u4").view(f"V{4 * len(self.columns)}")[:, 0]
        order = np.argsort(keys)
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        totals = np.add.reduceat(self.weights[order], starts)
        return Rows(self.columns.take(order[starts[totals != 0]], axis=1), totals[totals != 0])


@dataclass(frozen=True, eq=False)
class Block(Rows):
    """Rows ready for the tables. Every table derives its addresses from `checksums`."""

    checksums: Ints
    records: Ints
    weighted: Ints
    """The records times their weights."""


@dataclass(frozen=True)
class Layout:
    """How columns of the given numbers of bits are packed into a record, and checksummed."""

    bits: tuple[int, ...]
    seed: int

    @staticmethod
    @lru_cache(maxsize=64)
    def of(bits: tuple[int, ...], seed: int) -> "Layout":
        """A shared instance, so that thousands of small sketches do not each derive one."""
        return Layout(bits, seed)

    @cached_property
    def words(self) -> int:
        """The words of a record that are in use."""
        return HEAD + -(-sum(self.bits) // WORD_BITS)

    @property
    def width(self) -> int:
        """The words of a record, with padding."""
        return padded(self.words)

    @property
    def saved_bytes(self) -> int:
        """The most that a non-empty bucket takes in a file, while counts stay below 2^23."""
        return 8 * (self.words - 1) + 3

    @cached_property
    def salt(self) -> int:
        return int(salts(self.seed, "checksum", 1)[0])

    @cached_property
    def _offsets(self) -> Ints:
        return np.cumsum((0, *self.bits), dtype=np.int64)

    def pack(self, rows: Rows) -> Block:
        records = aligned((len(rows), self.width), np.empty)
        checksums = np.empty(len(rows), np.int64)
        _pack(rows.columns, self._offsets, self.salt, records, checksums)
        weighted = records if (rows.weights == 1).all() else weigh(records, rows.weights)
        return Block(rows.columns, rows.weights, checksums, records, weighted)

    def unpack(self, records: Ints) -> Columns:
        return _unpack(np.ascontiguousarray(records), self._offsets)

    def singletons(self, buckets: Ints) -> tuple[Ints, Rows]:
        """The indices of the buckets that hold copies of just one row, and those rows."""
        found, records = _singletons(buckets, self.words, self.salt)
        return found, Rows(self.unpack(records), signed(buckets[found, 0]))


@kernel
def scatter(table: Ints, addresses: Ints, records: Ints) -> None:
    """Add records[i] to the buckets addresses[:, i] of a (buckets, width) table.

    It works through one row of addresses at a time, so that the part of the table which that row
    points into stays in cache. The width is a multiple of LANES.
    """
    width = records.shape[1]
    if width >= _WIDE:
        for row in range(0, len(addresses), _ROWS_TOGETHER):
            _scatter_together(table, addresses[row : row + _ROWS_TOGETHER], records)
        return
    for row in range(len(addresses)):
        buckets = addresses[row]
        # With the width a constant, the compiler unrolls the loops for the two commonest ones.
        if width == LANES:
            _scatter(table, buckets, records, LANES)
        elif width == LINE:
            _scatter(table, buckets, records, LINE)
        else:
            _scatter(table, buckets, records, width)


@inline
def _scatter(table: Ints, buckets: Ints, records: Ints, width: int) -> None:
    last, lookahead = len(buckets) - 1, _LOOKAHEAD // ((width + 7) // 8) + 4
    for i in range(len(buckets)):
        ahead = buckets[np.uint64(min(i + lookahead, last))]
        _add_record(table, buckets[i], ahead, records, i, width)


@inline
def _scatter_together(table: Ints, addresses: Ints, records: Ints) -> None:
    for i in range(len(records)):
        for row in range(len(addresses)):
            ahead = addresses[row, min(i + 2, len(records) - 1)]
            _add_record(table, addresses[row, i], ahead, records, i, records.shape[1])


@inline
def _add_record(table: Ints, bucket: int, ahead: int, records: Ints, i: int, width: int) -> None:
    """Add records[i] to a bucket, and start fetching the bucket `ahead`."""
    lines = width // LINE * LINE
    for word in range(0, lines, LINE):
        prefetch(table, ahead * width + word)
        add_line(table, bucket * width + word, records, i * width + word, P)
    if lines < width:
        prefetch(table, ahead * width + lines)
        add_lanes(table, bucket * width + lines, records, i * width + lines, P)


@inline
def checksum(record: Ints, words: int, salt: int) -> int:
    """The checksum that belongs to the packed columns of `record`."""
    for word in range(HEAD, words):
        salt = mix(salt ^ record[word])
    return salt & WORD_MASK


@inline
def isolate(bucket: Ints, words: int, salt: int, record: Ints) -> bool:
    """Whether `bucket` holds copies of just one row; if so, its record is put in `record`."""
    count = bucket[0]
    if count == 0:
        return False
    share = _INVERSES[count] if count < len(_INVERSES) else inverse(count)
    for word in range(words):
        record[word] = bucket[word] if count == 1 else multiply(bucket[word], share)
        if record[word] > WORD_MASK:
            return False
    return bool(record[1] == checksum(record, words, salt))


@kernel
def _pack(columns: Columns, offsets: Ints, salt: int, records: Ints, checksums: Ints) -> None:
    """Work on a tile with rows in the inner loops, which therefore vectorize; then transpose."""
    count, width = records.shape
    words = HEAD + (offsets[-1] + WORD_BITS - 1) // WORD_BITS
    tile = np.empty((width + 1, _TILE + LINE), np.int64)  # whose rows then differ in cache set
    for start in range(0, count, _TILE):
        hashes = checksums[start : start + _TILE]
        size = len(hashes)
        for word in range(width + 1):
            for i in range(_TILE):
                tile[word, i] = word == 0
        for j in range(len(columns)):
            word, shift = HEAD + offsets[j] // WORD_BITS, offsets[j] % WORD_BITS
            column, first, second = columns[j, start:], tile[word], tile[word + 1]
            for i in range(0, size + 1, 2 * LINE):
                prefetch(columns, min(j + 4, len(columns) - 1) * count + start + i)
            for i in range(size):
                first[i] |= (np.int64(column[i]) << shift) & WORD_MASK
            if shift + offsets[j + 1] - offsets[j] > WORD_BITS:
                for i in range(size):
                    second[i] |= np.int64(column[i]) >> (WORD_BITS - shift)
        for i in range(size):
            hashes[i] = salt
        for word in range(HEAD, words):
            for i in range(size):
                hashes[i] = mix(hashes[i] ^ tile[word, i])
        for i in range(size):
            hashes[i] &= WORD_MASK
            tile[1, i] = hashes[i]
        transpose(
            tile.reshape(-1), _TILE + LINE, width, size, records.reshape(-1)[start * width :], width
        )


@kernel
def _unpack(records: Ints, offsets: Ints) -> Columns:
    columns = np.empty((len(offsets) - 1, len(records)), np.uint32)
    for j in range(len(columns)):
        word, shift = HEAD + offsets[j] // WORD_BITS, offsets[j] % WORD_BITS
        bits = offsets[j + 1] - offsets[j]
        following = word + 1 if shift + bits > WORD_BITS else word
        for i in range(len(records)):
            joined = records[i, word] >> shift | records[i, following] << (WORD_BITS - shift)
            columns[j, i] = joined & (1 << bits) - 1
    return columns


@kernel
def weigh(records: Ints, weights: Ints) -> Ints:
    """Each record times its weight, as residues."""
    weighted = np.empty(records.shape, np.int64)
    for i in range(len(records)):
        weight = weights[i]
        if abs(weight) <= 1:
            for word in range(records.shape[1]):
                weighted[i, word] = to_residue(weight * records[i, word])
        else:
            for word in range(records.shape[1]):
                weighted[i, word] = multiply(weight % P, records[i, word])
    return weighted


@kernel
def _singletons(buckets: Ints, words: int, salt: int) -> tuple[Ints, Ints]:
    found = np.empty(len(buckets), np.int64)
    records = np.empty((len(buckets), words), np.int64)
    count = 0
    for at in range(len(buckets)):
        if buckets[at, 0] and isolate(buckets[at], words, salt, records[count]):
            found[count] = at
            count += 1
    return found[:count], records[:count]
