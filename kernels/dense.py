"""The products that make up a network's layers, as LLVM IR that keeps every sum in a register.

Numbers are float32, and positions are flat indices into the scratch `space`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once_value, for_range, unpack_tuple
from numba.extending import intrinsic

from .intrinsics import shuffle, vector_at

_WIDEST = 16  # Numbers in a vector.
_NARROWEST = 8  # Every layer has a multiple of so many channels.
_Sums = list[list[Any]]  # For each pixel, the vectors that hold its channels.


class _Product:
    """Emits the parts of one call of `dense` or `dense_pairs`, whose arguments are the `values`."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any, lanes: int) -> None:
        self._context = context
        self._builder = builder
        self._kinds = signature.args
        self._values = values
        self._lanes = lanes
        self._vectors = [(lane, min(lanes - lane, _WIDEST)) for lane in range(0, lanes, _WIDEST)]
        self._starts = context.make_array(signature.args[1])(context, builder, values[1]).data

    def _place(self, first: Any, count: Any, stride: Any, more: int = 0) -> Any:
        """``first + count * stride + more``."""
        builder = self._builder
        count = first.type(count) if isinstance(count, int) else count
        return builder.add(builder.add(first, builder.mul(count, stride)), first.type(more))

    def _in_space(self, position: Any, count: int) -> Any:
        return vector_at(self._context, self._builder, self._kinds[0], self._values[0], position, count)

    def weights(self, row: Any) -> list[Any]:
        """Load one row of the weights. Row 0 holds the biases."""
        first = self._values[4]
        loaded = []
        for lane, count in self._vectors:
            position = self._place(first, row, first.type(self._lanes), lane)
            pointer = vector_at(
                self._context, self._builder, self._kinds[3], self._values[3], position, count
            )
            loaded.append(self._builder.load(pointer, align=4))
        return loaded

    def added(self, sums: _Sums, term: int = 0) -> _Sums:
        """Add the products of the runs with their weights. Each further `term` has the next of both."""
        builder = self._builder
        offset, runs, length, across, along = unpack_tuple(builder, self._values[2])
        totals = [[alloca_once_value(builder, vector) for vector in pixel] for pixel in sums]
        with for_range(builder, runs) as run:
            start = builder.add(builder.load(builder.gep(self._starts, [run.index])), offset)
            start = self._place(start, term, length)
            earlier_runs = self._place(run.index, term, runs)
            with for_range(builder, length) as number:
                row = self.weights(self._place(number.index, earlier_runs, length, 1))
                first = self._place(start, number.index, along)
                for pixel, vectors in enumerate(totals):
                    x = builder.load(self._in_space(self._place(first, pixel, across), 1), align=4)
                    for total, weight in zip(vectors, row, strict=True):
                        spread = shuffle(builder, x, x, [0] * weight.type.count)
                        product = builder.fmul(spread, weight, flags=["contract"])
                        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        return [[builder.load(total) for total in pixel] for pixel in totals]

    def store(self, sums: _Sums, first: int = 0, every: int = 1) -> None:
        """Rectify the sums, add the layer that is skipped, and store them at `every` so many pixels."""
        builder = self._builder
        skip, out, step = unpack_tuple(builder, self._values[6])
        slope = builder.insert_element(ir.Constant(sums[0][0].type, None), self._values[5], ir.IntType(32)(0))
        for number, vectors in enumerate(sums):
            pixel = first + number * every
            for (lane, count), value in zip(self._vectors, vectors, strict=True):
                floor = builder.fmul(value, shuffle(builder, slope, slope, [0] * count))
                value = builder.select(builder.fcmp_ordered(">", floor, value), floor, value)
                skipped = builder.load(self._in_space(self._place(skip, pixel, step, lane), count), align=4)
                target = self._in_space(self._place(out, pixel, step, lane), count)
                builder.store(builder.fadd(value, skipped), target, align=4)


def _intrinsic(emit: Any, lanes: int) -> Any:
    """Make an intrinsic with the arguments of `dense`. `emit` is given the builder and a `_Product`."""

    @intrinsic
    def apply(
        typing: Any, space: Any, starts: Any, reads: Any, weights: Any, at: Any, slope: Any, writes: Any
    ) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            emit(builder, _Product(context, builder, signature, values, lanes))

        five = types.UniTuple(types.intp, 5)
        three = types.UniTuple(types.intp, 3)
        return types.void(space, starts, five, weights, types.intp, types.float32, three), build

    return apply


def dense(pixels: int, lanes: int) -> Any:
    """Make ``f(space, starts, reads, weights, at, slope, writes)``: `lanes` channels of so many `pixels`.

    `reads` is ``(offset, runs, length, across, along)``: number k of a run, for pixel p, is at
    ``starts[run] + offset + p across + k along``. From `at`, `weights` hold the biases and then a vector for
    each number. `writes` is ``(skip, out, step)``: pixel p's sums are added to those at ``skip + p step``,
    and go to ``out + p step``. Negative sums are first multiplied by `slope`, which is at most 1.
    """

    def emit(builder: Any, product: _Product) -> None:
        product.store(product.added([product.weights(0)] * pixels))

    return _intrinsic(emit, lanes)


def dense_pairs(pairs: int, lanes: int) -> Any:
    """Make a function like `dense`'s that gives two pixels for each one that it reads.

    It takes four sums over the terms that `pair_terms` lays out, each with its own weights. The first two
    are shared: the left pixel is ``m0 + m1 + m2``, and the right one is ``m0 - m1 + m3``.
    """

    def emit(builder: Any, product: _Product) -> None:
        def joined(join: Any, first: _Sums, second: _Sums) -> _Sums:
            return [list(map(join, a, b)) for a, b in zip(first, second, strict=True)]

        biases = product.weights(0)
        zeros = [ir.Constant(bias.type, None) for bias in biases]
        even = product.added([biases] * pairs, term=0)
        odd = product.added([zeros] * pairs, term=1)
        left = joined(builder.fadd, even, odd)
        right = joined(builder.fsub, even, odd)
        product.store(product.added(left, term=2), first=0, every=2)
        product.store(product.added(right, term=3), first=1, every=2)

    return _intrinsic(emit, lanes)


@intrinsic
def pair_terms(typing: Any, space: Any, source: Any, pairs: Any, channels: Any, out: Any) -> Any:
    """Lay out four terms for each pair of pixels of a row, each with all the channels.

    A pair b, c lies between the pixels a and d, and the row starts with the first a. The terms are
    ``b + c``, ``c - b``, ``a - c`` and ``d - b``.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array, source, pairs, channels, out = values
        whole = channels.type

        def pointer(first: Any, pixel: Any, more: int, lane: Any) -> Any:
            position = builder.add(first, builder.mul(builder.add(pixel, whole(more)), channels))
            return vector_at(context, builder, space, array, builder.add(position, lane), _NARROWEST)

        vectors = builder.udiv(channels, whole(_NARROWEST))
        with for_range(builder, pairs) as pair, for_range(builder, vectors) as vector:
            lane = builder.mul(vector.index, whole(_NARROWEST))
            pixel = builder.mul(pair.index, whole(2))
            a, b, c, d = (builder.load(pointer(source, pixel, k, lane), align=4) for k in range(4))
            terms = (builder.fadd(b, c), builder.fsub(c, b), builder.fsub(a, c), builder.fsub(d, b))
            for k, term in enumerate(terms):
                builder.store(term, pointer(out, builder.mul(pair.index, whole(4)), k, lane), align=4)

    return types.void(space, types.intp, types.intp, types.intp, types.intp), build
