"""Exact sums of products of doubles, as integers in units of 2^-2176.

Each double is cut into 16-bit limbs at fixed binary places. Sums of products of limbs are whole
numbers below 2^53, which a floating-point matrix product gets exactly right in any order. They are
then shifted into place in Python's unbounded integers.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.jit import inline, kernel

FRACTION_BITS = 1088
"""A value is held as a whole multiple of 2^-1088, and a product of two as one of the square."""

BigInts = NDArray[Any]

_LIMB_BITS, _DIGIT_BITS, _ROW_BITS = 16, 8, 12
_PLACES = 136


def gram(columns: Floats, weights: Ints) -> BigInts:
    """Σ weight · x xᵀ over the rows x of finite values, given by column."""
    total = np.zeros((len(columns),) * 2, object)
    for start in range(0, len(weights), 2**_ROW_BITS):
        block = slice(start, start + 2**_ROW_BITS)
        total += _block_gram(np.ascontiguousarray(columns[:, block]).view(np.int64), weights[block])
    return total


def weighted_gram(columns: Floats, weights: Floats) -> BigInts:
    """As `gram`, for weights that need not be whole.

    A weight's fraction is cut into whole digits, whose sums are shifted down. So that no shift
    drops a bit, such a row's values below 2^-900 count as 0, as do a weight's bits below 2^-256.
    """
    digits = np.trunc(weights)
    partial = digits != weights
    if not partial.any():
        return gram(columns, digits.astype(np.int64))
    columns = np.where(partial & (np.abs(columns) < 2.0**-900), 0.0, columns)
    total = gram(columns, digits.astype(np.int64))
    columns, rest = columns[:, partial], (weights - digits)[partial]
    for shift in range(32, 257, 32):
        if not rest.any():
            break
        rest, digits = np.modf(rest * 2.0**32)
        total += gram(columns, digits.astype(np.int64)) >> shift
    return total


def _block_gram(patterns: Ints, weights: Ints) -> BigInts:
    slots = _slots(patterns)
    owners, places = np.nonzero(slots >= 0)
    limbs = _limbs(patterns, slots, len(owners))
    # Limbs of one pair of columns whose places have the same sum are added while still in int64.
    lowest = (slots >= 0).argmax(axis=1)
    rises = places - lowest[owners]
    depth, count = 2 * int(rises.max(initial=0)) + 1, len(patterns)
    cells = (owners[:, None] * count + owners) * depth + rises[:, None] + rises
    total = np.zeros((count, count), object)
    for shift in range(0, int(np.abs(weights).max()).bit_length(), _DIGIT_BITS):
        digits = (np.abs(weights) >> shift & 2**_DIGIT_BITS - 1) * np.sign(weights)
        products = limbs @ (limbs if (digits == 1).all() else limbs * digits).T
        sums = np.zeros(count * count * depth, np.int64)
        np.add.at(sums, cells.ravel(), products.astype(np.int64).ravel())
        shifts = (_LIMB_BITS * np.arange(depth) + shift).astype(object)
        total += (sums.reshape(count, count, depth).astype(object) << shifts).sum(axis=2)
    return np.asarray(total << (_LIMB_BITS * (lowest[:, None] + lowest)).astype(object))


@inline
def _split(pattern: int) -> tuple[int, int]:
    """A double's magnitude as mantissa · 2^(shift − FRACTION_BITS)."""
    exponent, fraction = pattern >> 52 & 0x7FF, pattern & 2**52 - 1
    return fraction | (exponent > 0) << 52, max(exponent, 1) + FRACTION_BITS - 1075


@inline
def _limb(mantissa: int, shift: int, step: int) -> int:
    """The limb that lies `step` places above the one that holds the mantissa's lowest bit."""
    down = step * _LIMB_BITS - (shift & _LIMB_BITS - 1)
    return (mantissa >> min(down, 63) if step else mantissa << -down) & 0xFFFF


@kernel
def _slots(patterns: Ints) -> Ints:
    """For each column and place, the row of the limb matrix that holds it, or -1 if all are 0."""
    slots, count = np.zeros((len(patterns), _PLACES), np.int64), 0
    for j in range(len(patterns)):
        for i in range(patterns.shape[1]):
            mantissa, shift = _split(patterns[j, i])
            for step in range(5):
                slots[j, np.uint64((shift >> 4) + step)] |= _limb(mantissa, shift, step)
        for place in range(_PLACES):
            count += slots[j, place] != 0
            slots[j, place] = count - 1 if slots[j, place] else -1
    return slots


@kernel
def _limbs(patterns: Ints, slots: Ints, count: int) -> Floats:
    limbs = np.zeros((count + 1, patterns.shape[1]))  # slot -1 gets the limbs that are all 0
    for j in range(len(patterns)):
        for i in range(patterns.shape[1]):
            mantissa, shift = _split(patterns[j, i])
            sign = patterns[j, i] >> 63 | 1
            for step in range(5):
                limbs[slots[j, np.uint64((shift >> 4) + step)], i] = sign * _limb(
                    mantissa, shift, step
                )
    return limbs[:count]
