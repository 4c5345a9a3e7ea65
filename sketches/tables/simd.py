"""Vector operations that the compiler does not find by itself, written in LLVM IR.

They use IR for any little-endian processor, and are callable from kernels alone. Each takes a flat
array and an offset, with no bounds check.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic

from pointsketch.sketches.base.jit import inline
from pointsketch.sketches.base.numba_internals import array_data, element_type, llvm_function

LANES = 4
"""`add_lanes` adds this many words at once, so records are padded to a multiple of it."""

LINE = 2 * LANES
"""The words in a cache line, which `add_line` adds at once."""

_STATED = config.CPU_FEATURES
_FEATURES = binding.get_host_cpu_features().flatten() if _STATED is None else _STATED
"""Those for which numba compiles. Under NUMBA_CPU_NAME=generic there are none, on any host."""

PRODUCT_ROWS, PRODUCT_LANES = 6, 64 if "+avx512bw" in _FEATURES else 16
"""The shape of `pair_products`' result, which just fits in the processor's vector registers."""

SQUARE = 8
"""The side of the blocks in which a matrix is transposed."""

_WORD = ir.IntType(64)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    data = array_data(context, builder, kind, array)
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    vector, index = ir.VectorType(value.type, lanes), ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), value, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, lanes)(None))


def _adder(count: int) -> Any:
    @intrinsic
    def add(_: Any, target: Any, at: Any, source: Any, start: Any, modulus: Any) -> Any:
        """target[at:at + count] += source[start:start + count], modulo `modulus`.

        `source` holds residues, or unsigned numbers of 32 bits.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            vector = ir.VectorType(_WORD, count)
            into = _pointer(context, builder, target, arguments[0], arguments[1], vector)
            given = ir.VectorType(element_type(context, source), count)
            where = _pointer(context, builder, source, arguments[2], arguments[3], given)
            addend = builder.zext(builder.load(where, align=given.element.width // 8), vector)
            total = builder.add(builder.load(into, align=8), addend)
            reduced = builder.sub(total, _splat(builder, arguments[4], count))
            smaller = builder.icmp_unsigned("<", total, reduced)
            builder.store(builder.select(smaller, total, reduced), into, align=8)

        return types.void(target, types.int64, source, types.int64, types.int64), generate

    return add


add_lanes, add_line = _adder(LANES), _adder(LINE)


@intrinsic
def copy_square(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """target[at:at + SQUARE] = source[start:start + SQUARE]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(element_type(context, target), SQUARE)
        into = _pointer(context, builder, target, arguments[0], arguments[1], vector)
        values = _pointer(context, builder, source, arguments[2], arguments[3], vector)
        builder.store(builder.load(values, align=1), into, align=1)

    return types.void(target, types.int64, source, types.int64), generate


@intrinsic
def squared_gaps(_: Any, left: Any, at: Any, factor: Any, right: Any, start: Any, size: Any) -> Any:
    """The sums of the low and of the high halves of (factor · left[at + j] − right[start + j])².

    All are uint32, and j is below `size`, which is a positive multiple of SQUARE.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow, wide = ir.VectorType(ir.IntType(32), SQUARE), ir.VectorType(_WORD, SQUARE)
        entry, factors = builder.block, _splat(builder, arguments[2], SQUARE)
        loop, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        step, totals = builder.phi(_WORD), [builder.phi(wide), builder.phi(wide)]
        a, b = (
            builder.load(
                _pointer(context, builder, kind, array, builder.add(first, step), narrow), align=4
            )
            for kind, array, first in ((left, *arguments[:2]), (right, *arguments[3:5]))
        )
        a = builder.mul(a, factors)
        below = builder.icmp_unsigned("<", a, b)
        gaps = builder.sub(builder.select(below, b, a), builder.select(below, a, b))
        squares = builder.mul(builder.zext(gaps, wide), builder.zext(gaps, wide))
        halves = (
            builder.and_(squares, wide([2**32 - 1] * SQUARE)),
            builder.lshr(squares, wide([32] * SQUARE)),
        )
        sums = [builder.add(total, half) for total, half in zip(totals, halves, strict=True)]
        following = builder.add(step, _WORD(SQUARE))
        for phi, first, then in zip(
            (step, *totals), (_WORD(0), wide(None), wide(None)), (following, *sums), strict=True
        ):
            phi.add_incoming(first, entry)
            phi.add_incoming(then, loop)
        builder.cbranch(builder.icmp_signed("<", following, arguments[5]), loop, done)
        builder.position_at_end(done)
        name = f"llvm.vector.reduce.add.v{SQUARE}i64"
        reduce = llvm_function(builder, ir.FunctionType(_WORD, [wide]), name)
        return context.make_tuple(
            builder, signature.return_type, [builder.call(reduce, [s]) for s in sums]
        )

    result = types.UniTuple(types.int64, 2)
    return result(left, types.int64, types.uint32, right, types.int64, types.int64), generate


@intrinsic
def add_at_bits(_: Any, target: Any, at: Any, word: Any, amount: Any) -> Any:
    """target[at + b] += amount, for each of the 64 bits b that is set in `word`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        element = element_type(context, target)
        vector, align = ir.VectorType(element, 64), element.width // 8
        into = _pointer(context, builder, target, arguments[0], arguments[1], vector)
        mask = builder.bitcast(arguments[2], ir.VectorType(ir.IntType(1), 64))
        before = builder.load(into, align=align)
        after = builder.add(before, _splat(builder, arguments[3], 64))
        builder.store(builder.select(mask, after, before), into, align=align)

    return types.void(target, types.int64, types.int64, target.dtype), generate


@intrinsic
def transpose_square(
    _: Any, target: Any, at: Any, down: Any, source: Any, start: Any, across: Any
) -> Any:
    """target[at + j·down + i] = source[start + i·across + j], for i and j below SQUARE."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        element = element_type(context, target)
        vector, align = ir.VectorType(element, SQUARE), element.width // 8

        def line(index: int, kind: Any, array: Any, first: Any, stride: Any) -> Any:
            offset = builder.add(first, builder.mul(stride, _WORD(index)))
            return _pointer(context, builder, kind, array, offset, vector)

        into, out_of = (target, *arguments[:3]), (source, *arguments[3:])
        lines = [builder.load(line(i, *out_of), align=align) for i in range(SQUARE)]
        half, indices = SQUARE // 2, ir.VectorType(ir.IntType(32), SQUARE)
        zips = [
            indices([first + n // 2 + n % 2 * SQUARE for n in range(SQUARE)]) for first in (0, half)
        ]
        for _ in range(SQUARE.bit_length() - 1):  # perfect shuffles, which add up to a transpose
            lines = [
                builder.shuffle_vector(lines[i], lines[i + half], z)
                for i in range(half)
                for z in zips
            ]
        for j, values in enumerate(lines):
            builder.store(values, line(j, *into), align=align)

    return types.void(target, types.int64, types.int64, source, types.int64, types.int64), generate


def _tile_sums(element: Any, add_term: Any, finish: Any) -> Any:
    """An intrinsic that sums a term over `depth` steps, for some rows and a tile of lanes.

    Step p takes rows[start + p·PRODUCT_ROWS + r] and lanes[p·PRODUCT_LANES + i], and the result is
    target[r, i]. All three arrays are int32, whatever their bits stand for. `depth` is at least 1.
    """

    @intrinsic
    def tile_sums(_: Any, target: Any, rows: Any, start: Any, lanes: Any, depth: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            sums = ir.VectorType(element, PRODUCT_LANES)
            entry = builder.block
            loop, done = builder.append_basic_block(), builder.append_basic_block()
            builder.branch(loop)
            builder.position_at_end(loop)
            step = builder.phi(_WORD)
            totals = [builder.phi(sums) for _ in range(PRODUCT_ROWS)]
            offset = builder.mul(step, _WORD(PRODUCT_LANES))
            line = _pointer(context, builder, lanes, arguments[3], offset, sums)
            values = builder.load(line, align=4)
            first = builder.add(arguments[2], builder.mul(step, _WORD(PRODUCT_ROWS)))
            results = []
            for r, total in enumerate(totals):
                at = builder.add(first, _WORD(r))
                value = builder.load(_pointer(context, builder, rows, arguments[1], at, element))
                splat = _splat(builder, value, PRODUCT_LANES)
                results.append(add_term(builder, total, values, splat))
                total.add_incoming(sums(None), entry)
                total.add_incoming(results[-1], loop)
            following = builder.add(step, _WORD(1))
            step.add_incoming(_WORD(0), entry)
            step.add_incoming(following, loop)
            builder.cbranch(builder.icmp_signed("<", following, arguments[4]), loop, done)
            builder.position_at_end(done)
            for r, result in enumerate(results):
                word, at = finish(builder, result), _WORD(r * PRODUCT_LANES)
                into = _pointer(context, builder, target, arguments[0], at, word.type)
                builder.store(word, into, align=4)

        return types.void(target, rows, types.int64, lanes, types.int64), generate

    return tile_sums


def _add_pair_dots(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return builder.add(total, _pair_dots(builder, left, right))


def _add_squared_gap(builder: Any, total: Any, left: Any, right: Any) -> Any:
    gap = builder.fsub(left, right)
    return builder.fadd(total, builder.fmul(gap, gap))


def _negated_bits(builder: Any, values: Any) -> Any:
    words = ir.VectorType(ir.IntType(32), PRODUCT_LANES)
    return builder.sub(words(None), builder.bitcast(values, words))


pair_products = _tile_sums(ir.IntType(32), _add_pair_dots, lambda _, sums: sums)
"""A small matrix product, in which each word is a pair of int16. The sums wrap at 32 bits."""

closeness = _tile_sums(ir.FloatType(), _add_squared_gap, _negated_bits)
"""Minus the bits of squared float32 distances, which like a product is greatest for the nearest.
Each is summed column by column with no fused step, so IEEE 754 fixes it on every machine."""


@intrinsic
def keep_least(_: Any, least: Any, where: Any, products: Any, bases: Any, first: Any) -> Any:
    """Lower least[i] to each bases[first + r] − products[r, i] below it; where[i] is first + r.

    All are int32, and `products` has the shape of `pair_products`' result.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.IntType(32), PRODUCT_LANES)
        values = _pointer(context, builder, least, arguments[0], _WORD(0), vector)
        indices = _pointer(context, builder, where, arguments[1], _WORD(0), vector)
        value, index = builder.load(values, align=4), builder.load(indices, align=4)
        for r in range(PRODUCT_ROWS):
            at, start = builder.add(arguments[4], _WORD(r)), _WORD(r * PRODUCT_LANES)
            base = builder.load(_pointer(context, builder, bases, arguments[3], at, vector.element))
            row = _pointer(context, builder, products, arguments[2], start, vector)
            score = builder.sub(_splat(builder, base, PRODUCT_LANES), builder.load(row, align=4))
            lower = builder.icmp_signed("<", score, value)
            own = _splat(builder, builder.trunc(at, vector.element), PRODUCT_LANES)
            value, index = builder.select(lower, score, value), builder.select(lower, own, index)
        builder.store(value, values, align=4)
        builder.store(index, indices, align=4)

    return types.void(least, where, products, bases, types.int64), generate


def _pair_dots(builder: Any, left: Any, right: Any) -> Any:
    """The pattern that compilers turn into one instruction for each register, such as pmaddwd."""
    count, index = left.type.count, ir.IntType(32)
    halves, wholes = ir.VectorType(ir.IntType(16), 2 * count), ir.VectorType(index, 2 * count)
    wide = [builder.sext(builder.bitcast(value, halves), wholes) for value in (left, right)]
    products, places = builder.mul(*wide), ir.VectorType(index, count)
    even, odd = (
        builder.shuffle_vector(products, products, places(list(range(first, 2 * count, 2))))
        for first in (0, 1)
    )
    return builder.add(even, odd)


@intrinsic
def load_word(_: Any, source: Any, at: Any) -> Any:
    """The eight bytes source[at:at + 8], as one word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, source, arguments[0], arguments[1], _WORD)
        return builder.load(pointer, align=1)

    return types.int64(source, types.int64), generate


@intrinsic
def store_word(_: Any, target: Any, at: Any, word: Any) -> Any:
    """Set the eight bytes target[at:at + 8] to those of `word`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, target, arguments[0], arguments[1], _WORD)
        builder.store(arguments[2], pointer, align=1)

    return types.void(target, types.int64, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start loading the cache line of array[at], which is about to be written."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _pointer(context, builder, array, arguments[0], arguments[1], ir.IntType(8))
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = llvm_function(builder, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(1), flag(3), flag(1)])

    return types.void(array, types.int64), generate


@inline
def transpose(source: Any, across: int, rows: int, columns: int, target: Any, down: int) -> None:
    """target[j·down + i] = source[i·across + j], for i below `rows` and j below `columns`."""
    square_rows, square_columns = rows // SQUARE * SQUARE, columns // SQUARE * SQUARE
    for j in range(0, square_columns, SQUARE):
        for i in range(0, square_rows, SQUARE):
            transpose_square(target, j * down + i, down, source, i * across + j, across)
    for j in range(columns):
        for i in range(square_rows if j < square_columns else 0, rows):
            target[np.uint64(j * down + i)] = source[np.uint64(i * across + j)]
