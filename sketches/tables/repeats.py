"""Recovery of heavily repeated rows, which a sampler of distinct rows would miss or overweight.

A row goes to one bucket in each of two parts, with a random sign. The bucket has a counter for
every bit of the record. Other rows' signs cancel, so a row whose multiplicity stands above the
root of the sum of their squared multiplicities decides every bit by majority, and its checksum
confirms it. Taking it out lets the next heaviest show.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pointsketch.sketches.base.arrays import Bools, Ints
from pointsketch.sketches.base.jit import inline, kernel
from pointsketch.sketches.tables import field
from pointsketch.sketches.tables.field import WORD_BITS, to_residue
from pointsketch.sketches.tables.hashing import address, addresses, mix, salts
from pointsketch.sketches.tables.records import Block, Layout, Rows, checksum
from pointsketch.sketches.tables.simd import LINE, add_at_bits, prefetch

PARTS = 2

_MOST_ERROR = 2
"""In units of a bucket's noise. A larger error takes six deviations of the mean of 60 votes."""

_BITS = 64
_TOGETHER = 4
_BLOCK_ROWS = 11_000
_TOTAL = 1 << WORD_BITS
"""A bit that is set above the checksum in every row, so that its counter holds the total."""


@dataclass(frozen=True, eq=False)
class Census:
    """What the table tells once the rows of a sample are taken out of it."""

    heavy: Rows
    """Heavy rows that the sample lacks, each with an estimate of its multiplicity."""

    least: Ints
    """For each of them, the copies that are there beyond any reasonable doubt; at least 1."""

    sure: Bools
    """Which rows of the sample the table would have given up, had the sample lacked them."""

    unseen_squares: float
    """The sum of the squared multiplicities of all the rows that are still unknown."""

    @classmethod
    def none(cls, sampled: Block) -> "Census":
        """What is known with no such table."""
        return cls(sampled[:0], sampled.weights[:0], np.zeros(len(sampled), bool), 0.0)


def shape(layout: Layout, buckets: int) -> tuple[int, ...]:
    """The table's shape: a counter for each bit of each word after the count."""
    return buckets, layout.words - 1, _BITS


def saved_bytes(layout: Layout) -> int:
    """What a bucket takes in a file, while counters stay below 2^15."""
    return (layout.words - 1) * (WORD_BITS + 1) * 2


def add(table: Ints, layout: Layout, block: Block) -> None:
    _add(
        table,
        block.records,
        *_sort(block.checksums, block.weights, _salts(layout), len(table) // PARTS),
    )


def census(table: Ints, layout: Layout, sampled: Block) -> Census:
    """Find the heavy rows that are not among the distinct rows `sampled`, and weigh the rest."""
    rest, salts = field.signed(table), _salts(layout)
    for i in range(0, len(sampled), _BLOCK_ROWS):
        taken = np.zeros_like(table)
        add(taken, layout, layout.pack(sampled[i : i + _BLOCK_ROWS]))
        rest -= field.signed(taken)
    records, weights = _recover(rest, layout.salt, salts)
    # Each checksum bit signs the rows anew, so each gives its own estimate of the squares' sum.
    votes = 2.0 * rest[:, 0, :WORD_BITS] - rest[:, 0, WORD_BITS, None]
    heavy = Rows(layout.unpack(records), weights).net()
    # A single copy is the sampler's to find, even where this table has it to itself.
    heavy = heavy[np.abs(heavy.weights) > 1]
    # An estimate's error stays behind in the row's buckets, so it is about their noise at most.
    noise = np.sqrt(np.square(votes).mean(axis=1))
    buckets = addresses(layout.pack(heavy).checksums, salts, len(table) // PARTS)
    errors = np.ceil(_MOST_ERROR * noise[buckets].min(axis=0)).astype(np.int64)
    return Census(
        heavy=heavy,
        least=np.maximum(heavy.weights - errors, 1),
        sure=_outvote(rest, sampled.records, sampled.weights, salts),
        unseen_squares=float(np.square(votes).sum()) / (PARTS * WORD_BITS),
    )


def _salts(layout: Layout) -> Ints:
    return salts(layout.seed, "repeats", PARTS)


@inline
def _place(checksum: int, salts: Ints, part: int, size: int) -> tuple[int, int]:
    """A row's bucket and sign in one part."""
    return address(checksum, salts, part, size), (mix(checksum ^ salts[part]) & 2) - 1


@kernel
def _sort(checksums: Ints, weights: Ints, salts: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """The rows in order of bucket, their signed weights, and where each bucket's rows end."""
    count = len(checksums)
    buckets, signs = np.empty((PARTS, count), np.uint32), np.empty((PARTS, count), np.int8)
    ends = np.zeros(PARTS * size + 1, np.int64)
    for part in range(PARTS):
        for i in range(count):
            buckets[part, i], signs[part, i] = _place(checksums[i], salts, part, size)
        for i in range(count):
            ends[buckets[part, i] + 1] += 1
    for bucket in range(PARTS * size):
        ends[bucket + 1] += ends[bucket]
    order, amounts = np.empty(PARTS * count, np.int64), np.empty(PARTS * count, np.int64)
    for part in range(PARTS):
        for i in range(count):
            at = np.uint64(ends[buckets[part, i]])
            order[at], amounts[at] = i, signs[part, i] * weights[i]
            ends[buckets[part, i]] += 1
    return order, amounts, ends


@kernel
def _add(table: Ints, records: Ints, order: Ints, amounts: Ints, ends: Ints) -> None:
    """Sum a bucket's rows in 16-bit lanes, then write the bucket once.

    Weights too large for the lanes are taken a digit at a time. Blocks are below 2^14 rows.
    """
    buckets, words, _ = table.shape
    sums, all_counters = np.zeros(words * _BITS, np.int16), table.reshape(buckets, -1)
    rows, digits = np.empty(_TOGETHER, np.int64), np.empty(_TOGETHER, np.int64)
    ahead = np.empty(_TOGETHER, np.int64)
    lookahead = 128 // words + _TOGETHER
    for bucket in range(buckets):
        start, end = ends[bucket - 1] if bucket else 0, ends[bucket]
        largest, digit_bits = 0, 1
        for i in range(start, end):
            largest |= abs(amounts[i])
        while largest and (end - start) << digit_bits < 2**14:
            digit_bits += 1
        shift = 0
        while largest >> shift:
            for i in range(start, end, _TOGETHER):
                for n in range(_TOGETHER):
                    amount = amounts[i + n] if i + n < end else 0
                    digit = abs(amount) >> shift & (1 << digit_bits) - 1
                    digits[n] = digit * (amount >> 63 | 1)
                    rows[n] = order[min(i + n, len(order) - 1)]
                    ahead[n] = order[min(i + n + lookahead, len(order) - 1)]
                _add_rows(sums, records, rows, digits, ahead)
            counters = all_counters[bucket]
            for bit in range(len(sums)):
                counters[bit] = field.add(counters[bit], to_residue(sums[bit] << shift))
                sums[bit] = 0
            shift += digit_bits


@inline
def _add_rows(sums: Any, records: Ints, rows: Ints, digits: Ints, ahead: Ints) -> None:
    """Add four records at once, so that each counter is loaded and stored once for them all."""
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    p, q, r, s = digits[0], digits[1], digits[2], digits[3]
    for word in range(len(sums) // _BITS):
        if word % LINE == 0:
            for n in range(_TOGETHER):
                prefetch(records, ahead[n] * records.shape[1] + word)
        at, total = word + 1, 0 if word else _TOTAL
        w, x, y, z = records[a, at], records[b, at], records[c, at], records[d, at]
        add_at_bits(sums, word * _BITS, w | total, p)
        add_at_bits(sums, word * _BITS, x | total, q)
        add_at_bits(sums, word * _BITS, y | total, r)
        add_at_bits(sums, word * _BITS, z | total, s)


@inline
def _majority(counters: Ints, record: Ints) -> int:
    """Fill in the record that the counters vote for, and return its signed multiplicity."""
    total = counters[0, WORD_BITS]
    for word in range(len(counters)):
        record[word + 1] = 0
        for bit in range(WORD_BITS):
            if (2 * counters[word, bit] > total) == (total > 0):
                record[word + 1] |= 1 << bit
    votes = 0.0  # other rows' checksum bits are independent, so their noise averages out here
    for bit in range(WORD_BITS):
        votes += (2 * counters[0, bit] - total) * (2 * (record[1] >> bit & 1) - 1)
    return round(votes / WORD_BITS)


@kernel
def _recover(table: Ints, salt: int, salts: Ints) -> tuple[Ints, Ints]:
    """Take the heavy rows out of a table of signed counters, and return them."""
    buckets, words, _ = table.shape
    records, weights = np.zeros((4 * buckets, words + 1), np.int64), np.zeros(4 * buckets, np.int64)
    found, before = 0, -1
    while found > before:
        before = found
        for bucket in range(buckets):
            if found == len(records):
                break
            record = records[found]
            amount = _majority(table[bucket], record)
            if amount and record[1] == checksum(record, words + 1, salt):
                size = buckets // PARTS
                weights[found] = amount * _place(record[1], salts, bucket // size, size)[1]
                for part in range(PARTS):
                    other, sign = _place(record[1], salts, part, size)
                    for word in range(words):
                        bits = record[word + 1] | (0 if word else _TOTAL)
                        add_at_bits(table[other, word], 0, bits, -sign * weights[found])
                found += 1
    return records[:found], weights[:found]


@inline
def _wins(counters: Ints, record: Ints, amount: int) -> bool:
    """Whether `amount` copies of a record, added to the counters, would decide all its bits."""
    total = counters[0, WORD_BITS]
    lost = (total + amount > 0) != (amount > 0)
    for word in range(len(counters)):
        for bit in range(0 if lost else WORD_BITS):
            others = (2 * counters[word, bit] - total) * (2 * (record[word + 1] >> bit & 1) - 1)
            lost |= (others + amount > 0) != (amount > 0)
    return not lost


@kernel
def _outvote(table: Ints, records: Ints, weights: Ints, salts: Ints) -> Bools:
    """Which of the rows would be recovered, were each alone put back into the table."""
    sure = np.zeros(len(weights), np.bool_)
    for i in range(len(weights)):
        for part in range(PARTS):
            bucket, sign = _place(records[i, 1], salts, part, len(table) // PARTS)
            sure[i] |= _wins(table[bucket], records[i], sign * weights[i])
    return sure
