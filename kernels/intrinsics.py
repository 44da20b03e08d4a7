"""The few things that Numba's loops cannot say, written as LLVM IR for any processor.

Positions are flat indices into C-contiguous arrays.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core.base import BaseContext
from numba.core.cgutils import (
    alloca_once_value,
    for_range,
    get_or_insert_function,
    int32_t,
    unpack_tuple,
    voidptr_t,
)
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

# Named now, so that `simd` learns at import if Numba has lost them.
_NEEDED = BaseContext.make_array, BaseContext.get_value_type


def has_wide_vectors() -> bool:
    """Whether the code is for a processor with 32 registers of 16 floats."""
    return "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)


def vector_at(context: Any, builder: Any, kind: Any, array: Any, position: Any, lanes: int) -> Any:
    """A pointer to a vector of so many `lanes`, at a position in an array of this `kind`."""
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [position]), vector.as_pointer())


def _run_at(context: Any, builder: Any, kind: Any, where: Any, index: int, lanes: int) -> Any:
    """As `vector_at`, for one of several evenly spaced runs. `where` is their array, start and spacing."""
    array, start, spacing = where
    position = builder.add(start, builder.mul(spacing, spacing.type(index)))
    return vector_at(context, builder, kind, array, position, lanes)


def shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """A vector of these `lanes`, which are counted through `a` and then through `b`."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(int32_t, len(lanes)), lanes))


@intrinsic
def call(typing: Any, function: Any, a: Any, b: Any, c: Any) -> Any:
    """Call the C function ``void function(a, b, c)``; all four are addresses."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [voidptr_t] * 3)
        pointers = [builder.inttoptr(address, voidptr_t) for address in arguments[1:]]
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.void(function, a, b, c), build


@intrinsic
def claim(typing: Any, counter: Any, last: Any, parts: Any) -> Any:
    """A thread's next item: the first that none has taken, so that a slow core does fewer.

    Each part begins with the item of its own number, and `counter` with the number of parts.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, place.type.pointee(1), "monotonic")

    return types.int64(counter, last, parts), build


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Start loading a cache line. A position past the array's end is harmless."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [voidptr_t] + [int32_t] * 3)
        address = builder.bitcast(vector_at(context, builder, array, values[0], values[1], 1), voidptr_t)
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(int32_t, (0, 3, 1))])  # Read, keep, data.

    return types.void(array, types.intp), build


def butterfly(reads: int, lanes: list[tuple[int, int, int]], writes: int) -> Any:
    """Make ``f(source, start, step, out, start, step)``, which turns one vector v into another.

    v is read in `reads` evenly spaced parts. Lane ``(i, sign, j)`` of the result is
    ``v[i] + sign * v[j]``, and the result is written in `writes` evenly spaced parts.
    """
    first, signs, second = (list(column) for column in zip(*lanes, strict=True))

    @intrinsic
    def apply(
        typing: Any, source: Any, start: Any, step: Any, out: Any, out_start: Any, out_step: Any
    ) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            part = partial(_run_at, context, builder)
            v = [
                builder.load(part(source, values[:3], i, len(lanes) // reads), align=4) for i in range(reads)
            ]
            while len(v) > 2:
                v = [
                    shuffle(builder, a, b, list(range(2 * a.type.count)))
                    for a, b in zip(v[::2], v[1::2], strict=True)
                ]
            left = shuffle(builder, v[0], v[1], first)
            right = shuffle(builder, v[0], v[1], second)
            signed = builder.fmul(
                right, ir.Constant(right.type, [float(s) for s in signs]), flags=["contract"]
            )
            result = builder.fadd(left, signed, flags=["contract"])
            width = len(lanes) // writes
            for i in range(writes):
                chunk = shuffle(builder, result, result, list(range(i * width, (i + 1) * width)))
                builder.store(chunk, part(out, values[3:], i, width), align=4)

        return types.void(source, types.intp, types.intp, out, types.intp, types.intp), build

    return apply


@intrinsic
def transpose(typing: Any, source: Any, start: Any, step: Any, out: Any, to: Any, pitch: Any) -> Any:
    """Turn 8 runs of 4 numbers, `step` apart from `start`, into 4 runs of 8, `pitch` apart from `to`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        run = partial(_run_at, context, builder)
        runs = [builder.load(run(source, values[:3], index, 4), align=4) for index in range(8)]
        rows = [shuffle(builder, runs[index], runs[index + 4], list(range(8))) for index in range(4)]
        halves = [[half + lane for lane in (0, 8, 1, 9, 4, 12, 5, 13)] for half in (0, 2)]
        for _ in range(2):
            rows = [shuffle(builder, rows[i], rows[i + 2], lanes) for i in (0, 1) for lanes in halves]
        for index, row in enumerate(rows):
            builder.store(row, run(out, values[3:], index, 8), align=4)

    return types.void(source, types.intp, types.intp, out, types.intp, types.intp), build


def weighted_sum(lanes: int) -> Any:
    """Make ``f(source, starts, weights, add, j, out)``, which keeps `lanes` sums in registers.

    It sets ``out[j:][:lanes]`` to the sum of ``weights[k] * source[starts[k] + j:][:lanes]``, added
    to what was there if `add`.
    """

    @intrinsic
    def apply(typing: Any, source: Any, starts: Any, weights: Any, add: Any, j: Any, out: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            offsets = context.make_array(starts)(context, builder, values[1])
            target = vector_at(context, builder, out, values[5], values[4], lanes)
            sums = alloca_once_value(builder, ir.Constant(target.type.pointee, None))
            with builder.if_then(values[3]):
                builder.store(builder.load(target, align=4), sums)
            with for_range(builder, offsets.nitems) as loop:
                at = builder.add(builder.load(builder.gep(offsets.data, [loop.index])), values[4])
                row = builder.load(vector_at(context, builder, source, values[0], at, lanes), align=4)
                weight = builder.load(vector_at(context, builder, weights, values[2], loop.index, 1), align=4)
                product = builder.fmul(row, shuffle(builder, weight, weight, [0] * lanes), flags=["contract"])
                builder.store(builder.fadd(builder.load(sums), product, flags=["contract"]), sums)
            builder.store(builder.load(sums), target, align=4)

        return types.void(source, starts, weights, types.boolean, types.intp, out), build

    return apply


def sliding_sums(rows: int, lanes: int) -> Any:
    """Make ``f(source, (start, step), weights, (at, taps), out, (add, to, pitch))``, for so many `rows`.

    Row r of the result, `lanes` numbers from ``to + r pitch``, is the sum over the taps k of the numbers from
    ``start + r lanes + k step`` times the k-th vector of `weights` from `at`, added to what was there if
    `add`. That vector is half as long: each weight serves both parts of a complex number.
    """

    @intrinsic
    def apply(typing: Any, source: Any, reads: Any, weights: Any, filters: Any, out: Any, writes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            start, step = unpack_tuple(builder, values[1])
            at, taps = unpack_tuple(builder, values[3])
            add, to, pitch = unpack_tuple(builder, values[5])

            def pointer(number: int, first: Any, count: Any, stride: Any, size: int = lanes) -> Any:
                count, stride = (first.type(n) if isinstance(n, int) else n for n in (count, stride))
                position = builder.add(first, builder.mul(count, stride))
                return vector_at(context, builder, signature.args[number], values[number], position, size)

            targets = [pointer(4, to, row, pitch) for row in range(rows)]
            sums = [alloca_once_value(builder, ir.Constant(one.type.pointee, None)) for one in targets]
            with builder.if_then(builder.icmp_signed("!=", add, add.type(0))):
                for total, target in zip(sums, targets, strict=True):
                    builder.store(builder.load(target, align=4), total)
            with for_range(builder, taps) as tap:
                weight = builder.load(pointer(2, at, tap.index, lanes // 2, lanes // 2), align=4)
                weight = shuffle(builder, weight, weight, [lane // 2 for lane in range(lanes)])
                first = builder.add(start, builder.mul(tap.index, step))
                for row, total in enumerate(sums):
                    x = builder.load(pointer(0, first, row, lanes), align=4)
                    product = builder.fmul(x, weight, flags=["contract"])
                    builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
            for total, target in zip(sums, targets, strict=True):
                builder.store(builder.load(total), target, align=4)

        two = types.UniTuple(types.intp, 2)
        three = types.UniTuple(types.intp, 3)
        return types.void(source, two, weights, two, out, three), build

    return apply


def patch_sum(rows: int, lanes: int) -> Any:
    """Make ``f(source, at, pitch, taps, down, across)``, which filters a patch of `rows` by `lanes` numbers.

    The patch starts at `at`, and its rows are `pitch` apart. The taps for its rows start at `down` in `taps`,
    and those for its columns at `across`. `lanes` is a power of two.
    """

    @intrinsic
    def apply(typing: Any, source: Any, at: Any, pitch: Any, taps: Any, down: Any, across: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def load(number: int, position: Any, count: int) -> Any:
                kind = signature.args[number]
                return builder.load(
                    vector_at(context, builder, kind, values[number], position, count), align=4
                )

            total = None
            for row in range(rows):
                number = values[1].type(row)
                line = load(0, builder.add(values[1], builder.mul(values[2], number)), lanes)
                tap = load(3, builder.add(values[4], number), 1)
                product = builder.fmul(line, shuffle(builder, tap, tap, [0] * lanes), flags=["contract"])
                total = product if total is None else builder.fadd(total, product, flags=["contract"])
            return _folded(builder, builder.fmul(total, load(3, values[5], lanes)), builder.fadd)

        return source.dtype(source, types.intp, types.intp, taps, types.intp, types.intp), build

    return apply


def patch_least(rows: int, lanes: int) -> Any:
    """Make ``f(source, at, pitch)``, which is the least of a patch as `patch_sum` reads it. It has no NaN."""

    @intrinsic
    def apply(typing: Any, source: Any, at: Any, pitch: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def lesser(a: Any, b: Any) -> Any:
                return builder.select(builder.fcmp_ordered("<", a, b), a, b)

            least = None
            for row in range(rows):
                start = builder.add(values[1], builder.mul(values[2], values[1].type(row)))
                line = builder.load(vector_at(context, builder, source, values[0], start, lanes), align=4)
                least = line if least is None else lesser(least, line)
            return _folded(builder, least, lesser)

        return source.dtype(source, types.intp, types.intp), build

    return apply


def _folded(builder: Any, vector: Any, join: Any) -> Any:
    """Reduce a vector whose length is a power of two to one number, by joining its halves again and again."""
    while (half := vector.type.count // 2) > 0:
        vector = join(*(shuffle(builder, vector, vector, list(range(k, k + half))) for k in (0, half)))
    return builder.extract_element(vector, int32_t(0))
