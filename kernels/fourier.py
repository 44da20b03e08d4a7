"""A Fourier filter that runs one-thread FFTW plans from inside ``prange``, so only one pool is live.

FFTW's estimated plans are at their best on contiguous complex data, so that is all they are given.
Two real rows share one transform. Telling them apart also transposes them, into a half spectrum of
shape (x frequency, z, y). Each (z, y) slab then goes forward, through the filter and back while it
is in cache. A PSF of few planes is applied along z directly, with no transform. Complex numbers are pairs
of reals.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from .jit import ONE, Array, Real, band, inlined, kernel, piece
from .poisson import place, ratio_row
from .rows import fill
from .simd import butterfly, call, claim, prefetch, sliding_sums


class Data(NamedTuple):
    """What a back-projection needs of the data."""

    counts: Array
    background: Array
    epsilon: Real
    less: Real  # Taken off the ratio wherever there are data.
    window: Array  # A start and a stop for each axis.


class Action(NamedTuple):
    """What the filter does to each slab. `_filter_slab` explains the mode and the three factors."""

    mode: int
    a: Real
    b: Real
    c: Real
    taps: int  # Planes of a PSF that is applied directly along z, or 0.


# The rows of the table of plans.
X_FORWARD = 0
X_BACK = 1
Y_FORWARD = 2
Y_BACK = 3
Z_FORWARD = 4
Z_BACK = 5

# The modes of the filter.
MULTIPLY = 0
CONJUGATE = 1
DIVIDE = 2
STORE = 3
BACK_PROJECT = 4
GAIN = 2  # What a forward and a backward pass multiply by, beyond the grid's size.
_PAIRS = 8  # Pairs of rows transposed together, to move whole cache lines.
_ROWS = 2 * _PAIRS
_TURNS = 8  # Bands for each thread, which go to whichever is free.
LANES = 16  # The numbers of each plane that go through the taps together.
_PLANES = 6  # The planes that do.

SHORTEST_ROW = 6  # The butterflies take four frequencies at once.


def _butterflies() -> tuple[Any, Any]:
    """With c the transform of a + ib:  2A(k) = c(k) + conj c(-k)  and  2iB(k) = c(k) - conj c(-k).

    One side of a butterfly is c at four k, then at the four -k in storage order. The other side is
    A and B at each k in turn.
    """
    separate = []
    plus = []
    minus = list[tuple[int, int, int]]()
    for k in range(4):
        re = 2 * k
        im = 2 * k + 1
        mirror_re = 14 - 2 * k
        mirror_im = 15 - 2 * k
        separate += [(re, 1, mirror_re), (im, -1, mirror_im), (im, 1, mirror_im), (mirror_re, -1, re)]
        a_re, a_im, b_re, b_im = range(4 * k, 4 * k + 4)
        plus += [(a_re, -1, b_im), (a_im, 1, b_re)]
        minus[:0] = [(a_re, 1, b_im), (b_re, -1, a_im)]
    return butterfly(2, separate, 4), butterfly(4, plus + minus, 2)


_separate, _join = _butterflies()
_slide = sliding_sums(_PLANES, LANES)


@inlined
def _transform(plans: Array, which: int, source: Array, out: Array) -> None:
    call(plans[which, 0], plans[which, 1], source.ctypes.data, out.ctypes.data)


@inlined
def _fetch_ahead(spectrum: Array, at: int) -> None:
    """Prefetch the slabs to come. The processor does not foresee a walk across them."""
    for slab in range(8, 12):
        for line in range(0, 4 * _PAIRS, 16):
            prefetch(spectrum, at + slab * spectrum.shape[1] + line)


@piece
def _rows_forward(rows: Array, plans: Array, work: Array, spectrum: Array, start: int) -> None:
    """Transform `rows` into each slab of `spectrum`, from position `start`."""
    count, n = rows.shape
    packed = work[_PAIRS]
    pairs = (count + 1) // 2
    pitch = work.shape[1]
    for pair in range(pairs):
        a = rows[2 * pair]
        b = rows[min(2 * pair + 1, count - 1)]
        for j in range(n):
            packed[2 * j] = a[j]
            packed[2 * j + 1] = b[j]
        _transform(plans, X_FORWARD, packed, work[pair])
        work[pair, 2 * n] = work[pair, 0]
        work[pair, 2 * n + 1] = work[pair, 1]
    for group in range(0, n // 2 + 1, 4):
        k = min(group, n // 2 - 3)
        at = k * spectrum.shape[1] + start
        _fetch_ahead(spectrum, at)
        for pair in range(pairs):
            _separate(
                work, pair * pitch + 2 * k, 2 * (n - 2 * k - 3), spectrum, at + 4 * pair, spectrum.shape[1]
            )


@piece
def _rows_back(spectrum: Array, start: int, plans: Array, work: Array, rows: Array) -> None:
    """Transform `rows` back from each slab of `spectrum`, from position `start`."""
    count, n = rows.shape
    packed = work[_PAIRS]
    pairs = (count + 1) // 2
    pitch = work.shape[1]
    if count % 2:  # The last row's partner is zero.
        for k in range(n // 2 + 1):
            spectrum[k, start + 2 * count] = spectrum[k, start + 2 * count + 1] = 0
    for group in range(0, n // 2 + 1, 4):
        k = min(group, n // 2 - 3)
        at = k * spectrum.shape[1] + start
        _fetch_ahead(spectrum, at)
        for pair in range(pairs):
            _join(spectrum, at + 4 * pair, spectrum.shape[1], work, pair * pitch + 2 * k, 2 * (n - 2 * k - 3))
    for pair in range(pairs):
        _transform(plans, X_BACK, work[pair], packed)
        a = rows[2 * pair]
        b = rows[2 * pair + 1] if 2 * pair + 1 < count else work[pair]
        for j in range(n):
            a[j] = packed[2 * j]
            b[j] = packed[2 * j + 1]


@piece
def _convolve_planes(
    planes: Array, size: tuple[int, int], response: Array, taps: int, adjoint: bool, column: Array
) -> None:
    """Convolve nz planes of ny complex numbers along z, periodically and in place.

    For each `LANES` numbers, `response` has the real parts at each tap and then any imaginary ones.
    """
    nz, ny = size
    half = taps // 2
    pitch = planes.size // (nz + _PLANES)
    chunks = -(-2 * ny // LANES)
    turned = column.size // 2
    stride = response.size // chunks
    step = LANES if adjoint else -LANES
    first = 0 if adjoint else (taps - 1) * LANES
    sign = -ONE if adjoint else ONE
    imaginary = stride > taps * LANES // 2
    for chunk in range(chunks):
        for row in range(nz + taps - 1):
            z = row - half + (nz if row < half else -nz if row >= nz + half else 0)
            source = planes[z * pitch + chunk * LANES :]
            target = column[row * LANES :]
            for j in range(LANES):
                target[j] = source[j]
            for j in range(0, LANES if imaginary else 0, 2):
                target[turned + j] = -sign * source[j + 1]
                target[turned + j + 1] = sign * source[j]
        for z in range(0, nz, _PLANES):
            for part in range(1 + imaginary):
                reads = part * turned + first + z * LANES, step
                weights = chunk * stride + part * taps * LANES // 2, taps
                _slide(column, reads, response, weights, planes, (part, z * pitch + chunk * LANES, pitch))


@piece
def _filter_slab(
    slab: Array,
    response: Array,
    mode: int,
    a: Real,
    b: Real,
    c: Real,
    plans: Array,
    deep: bool,
    planes: Array,
) -> None:
    """Multiply by ``a response`` or its conjugate, divide by ``a real + b imag + c``, or store.

    With a sharpening `b`, the conjugate becomes a Wiener filter.
    """
    _transform(plans, Y_FORWARD, slab, planes)
    if deep:
        _transform(plans, Z_FORWARD, planes, slab)
    v = slab[: response.size] if deep else planes[: response.size]
    if mode == STORE:
        for k in range(v.size):
            response[k] = a * v[k]
        return
    if mode == DIVIDE:
        for k in range(v.size // 2):
            scale = ONE / (a * response[2 * k] + b * response[2 * k + 1] + c)
            v[2 * k] *= scale
            v[2 * k + 1] *= scale
    elif mode == CONJUGATE and b:
        for k in range(v.size // 2):
            re = response[2 * k]
            im = response[2 * k + 1]
            x = v[2 * k]
            y = v[2 * k + 1]
            scale = a / (b * (re * re + im * im) + (ONE - b))
            v[2 * k] = scale * (x * re + y * im)
            v[2 * k + 1] = scale * (y * re - x * im)
    else:
        signed = -a if mode == CONJUGATE else a
        for k in range(v.size // 2):
            re = a * response[2 * k]
            im = signed * response[2 * k + 1]
            x = v[2 * k]
            y = v[2 * k + 1]
            v[2 * k] = x * re - y * im
            v[2 * k + 1] = x * im + y * re
    if deep:
        _transform(plans, Z_BACK, slab, planes)
    _transform(plans, Y_BACK, planes, slab)


@inlined
def _rows_ratio(
    spectrum: Array, start: int, plans: Array, work: Array, data: tuple[Any, ...], z: int, y: int, v: Array
) -> None:
    """Take rows back into `v`, form ``f / (v + b)`` and take them forward again.

    `data` is a plain tuple of the fields of `Data`: Numba cannot take a named one of arrays into ``prange``.
    """
    f, b, epsilon, less, window = data
    if window[0, 0] <= z < window[0, 1] and window[1, 0] < y + len(v) and y < window[1, 1]:
        _rows_back(spectrum, start, plans, work, v)
        for i in range(len(v)):
            ratio_row(f[z, y + i], b[place(b, z, y + i)], epsilon, less, v[i])
        _rows_forward(v, plans, work, spectrum, start)
    else:
        for k in range(len(spectrum)):
            fill(spectrum[k, start : start + 2 * len(v)], v.dtype.type(0))


@kernel
def fourier_filter(
    u: Array,
    response: Array,
    back_response: Array,
    action: Action,
    data: Data,
    plans: Array,
    spectrum: Array,
    out: Array,
    parts: int,
) -> None:
    """Filter `u` into `out`, which may be `u`.

    The mode `BACK_PROJECT` gives ``K'(f / (Ku + b))`` without ever storing the image in between. A PSF that
    is applied directly along z is projected back by the adjoint of `back_response`.
    `spectrum` is scratch: a row for each slab, made of nz planes of whole cache lines, each with
    room for ny + 1 numbers.
    """
    mode = action.mode
    a = action.a
    b = action.b
    c = action.c
    taps = action.taps
    counts = data.counts
    background = data.background
    window = data.window
    epsilon = data.epsilon
    less = data.less
    nz, ny, nx = u.shape
    groups = -(-ny // _ROWS)
    plane = spectrum.shape[1] // nz // 16 * 16
    stages = 5 if mode == BACK_PROJECT else 3
    turns = _TURNS * parts
    counter = np.empty(1, np.int64)
    for stage in range(2 if mode == STORE else stages):
        slab_mode = CONJUGATE if stage == 3 else mode
        counter[0] = parts
        for part in prange(parts):
            work = np.empty((_PAIRS + 1, (nx // 16 + 1) * 32 + 16), u.dtype)
            planes = np.empty((nz + _PLANES * (taps > 0)) * plane, u.dtype)
            v = np.empty((_ROWS, nx), u.dtype)
            column = np.empty(2 * (nz + taps + _PLANES) * LANES, u.dtype)
            if taps:  # What is computed past the ends is never used, but must not be slow to compute.
                fill(planes, u.dtype.type(0))
                fill(column, u.dtype.type(0))
            turn = np.int64(part)
            while turn < turns:
                for item in range(*band(turn, turns, len(spectrum) if stage % 2 else nz * groups)):
                    z = item // groups
                    y = item % groups * _ROWS
                    if stage % 2 and taps:
                        _transform(plans, Y_FORWARD, spectrum[item], planes)
                        weights = back_response[item] if stage == 3 else response[item]
                        _convolve_planes(planes, (nz, ny), weights, taps, slab_mode == CONJUGATE, column)
                        _transform(plans, Y_BACK, planes, spectrum[item])
                    elif stage % 2:
                        _filter_slab(
                            spectrum[item], response[item], slab_mode, a, b, c, plans, nz > 1, planes
                        )
                    elif stage == 0:
                        _rows_forward(u[z, y : y + _ROWS], plans, work, spectrum, z * plane + 2 * y)
                    elif stage == stages - 1:
                        _rows_back(spectrum, z * plane + 2 * y, plans, work, out[z, y : y + _ROWS])
                    else:
                        _rows_ratio(
                            spectrum,
                            z * plane + 2 * y,
                            plans,
                            work,
                            (counts, background, epsilon, less, window),
                            z,
                            y,
                            v[: ny - y],
                        )
                turn = claim(counter, turn, parts)
