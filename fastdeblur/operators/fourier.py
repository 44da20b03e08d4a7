"""Circulant operators on one grid: convolution, its adjoint, and the solvers' linear solve."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Shape, aligned, round_up
from ..kernels import fourier as kernel
from ..kernels import simd
from ..kernels.fourier import GAIN, LANES, Data
from ..kernels.poisson import ratio
from ..kernels.rows import Steps
from ..kernels.threads import shared
from . import plans

_Factors = tuple[float, float, float]
_RESPONSE = 1 << 17  # The numbers of a response that one thread makes at a time.
MOST_TAPS = 33  # A PSF with more planes is cheaper by a transform along z.


class Back(NamedTuple):
    """What residuals are projected back by, as `Fourier.correlate` takes it."""

    response: Array
    sharpening: float = 0


class Fourier(ABC):
    """Convolution by FFT on one grid.

    It owns scratch space, so it serves one thread at a time. A response is opaque data.
    """

    spare: Array  # An image that is free between two calls.

    def __init__(self, shape: Shape, dtype: np.dtype) -> None:
        self.shape = shape
        self.dtype = dtype
        self.size = math.prod(shape)

    def response(self, stencil: Array) -> Array:
        """The transfer function of a 3D stencil whose origin is at n // 2; it wraps if too large."""
        grid = np.zeros(self.shape, self.dtype)
        index = np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(stencil.shape, self.shape, strict=True)))
        if all(m <= n for m, n in zip(stencil.shape, self.shape, strict=True)):
            grid[index] = stencil
        else:
            np.add.at(grid, index, stencil)
        return self._spectrum(grid)

    def kernel(self, psf: Array) -> Array:
        """A response that serves only for convolution."""
        return self.response(psf)

    def convolve(self, u: Array, response: Array, out: Array) -> None:
        self._filter(u, response, kernel.MULTIPLY, (1 / self.size, 0, 0), out)

    def correlate(self, v: Array, response: Array, out: Array, sharpening: float = 0) -> None:
        """The adjoint of `convolve` or, with some `sharpening`, the Wiener filter of a whole response."""
        self._filter(v, response, kernel.CONJUGATE, (1 / self.size, sharpening, 0), out)

    def back_project(self, u: Array, response: Array, back: Back, data: Data, out: Array) -> None:
        """``out = K'(f / (Ku + b))``, where `back` stands for K'."""
        self.convolve(u, response, out)
        ratio(data.counts, data.background, data.epsilon, data.less, out)
        self.correlate(out, back.response, out, back.sharpening)

    def system(self, psf: Array, h: Steps) -> Array:
        """The eigenvalues of K'K and of grad'grad, as the real and imaginary parts of a response."""
        laplacian = np.zeros((3, 3, 3))
        for axis in range(3):
            np.moveaxis(laplacian, axis, 0)[:, 1, 1] += float(h[axis]) ** 2 * np.array([-1, 2, -1])
        both = self.response(psf)
        both.real = both.real**2 + both.imag**2
        both.imag = np.maximum(self.response(laplacian).real, 0)
        return both

    def solve(self, r: Array, system: Array, delta: float, alpha: float, ridge: float = 0) -> None:
        """``r = (delta K'K + alpha grad'grad + ridge)^-1 r``, in place."""
        self._filter(
            r, system, kernel.DIVIDE, (delta * self.size, alpha * self.size, ridge * self.size + 1e-30), r
        )

    @abstractmethod
    def _spectrum(self, grid: Array) -> Array: ...

    @abstractmethod
    def _filter(self, u: Array, response: Array, mode: int, factors: _Factors, out: Array) -> None: ...


class Blocked(Fourier):
    """Transforms line by line, in a threaded kernel that runs pyFFTW's plans."""

    def __init__(self, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(shape, dtype)
        self._plans = plans.line_plans(shape, dtype)
        # Slabs too are an odd number of cache lines apart, which keeps them off each other's cache sets.
        slabs = shape[2] // 2 + 1
        slab = 2 * (shape[0] * plans.plane_pitch(shape[1]) | 8)
        self._scratch = aligned(slabs * slab, dtype).reshape(slabs, slab)
        self.spare = self._scratch.reshape(-1)[: self.size].reshape(shape)
        unread = np.empty((1, 1, 1), dtype)  # Of the type of real data, so that one build serves both.
        self._no_data = Data(unread, unread, dtype.type(0), dtype.type(0), np.empty((3, 2), np.int64))

    def kernel(self, psf: Array) -> Array:
        """For a PSF of few planes, the 2D transfer of each: (x frequency, chunk of y, part, plane, y)."""
        nz, ny, nx = self.shape
        psf = np.pad(psf, ((0, 1 - len(psf) % 2), (0, 0), (0, 0)))
        if not 1 < nz >= len(psf) or len(psf) > MOST_TAPS:
            return self.response(psf)
        down = _waves(psf.shape[1], ny, round_up(ny, LANES // 2))
        across = _waves(psf.shape[2], nx, nx // 2 + 1)
        even = psf.shape[1] * psf.shape[2] % 2 and np.abs(psf - psf[:, ::-1, ::-1]).max() <= 1e-6 * psf.max()
        rows = np.moveaxis(psf @ across, 2, 0) / (GAIN * ny * nx)
        rows = np.concatenate([rows.real, rows.imag], 2, dtype=self.dtype)
        parts = np.array([np.r_[down.real, -down.imag], np.r_[down.imag, down.real]][: 2 - even], self.dtype)
        parts = np.ascontiguousarray(np.moveaxis(parts.reshape(*parts.shape[:2], -1, LANES // 2), 2, 0))
        out = np.empty((len(rows), *parts.shape[:2], len(psf), LANES // 2), self.dtype)
        count = 1 + out.size // _RESPONSE
        pairs = zip(np.array_split(rows[:, None, None], count), np.array_split(out, count), strict=True)
        shared(lambda pair: np.matmul(pair[0], parts, out=pair[1]), pairs)
        return out

    def _spectrum(self, grid: Array) -> Array:
        response = np.empty((len(self._scratch), 2 * self.shape[0] * self.shape[1]), self.dtype)
        self._run(grid, (response, response), kernel.STORE, (1 / GAIN, 0, 0), self._no_data, grid)
        return response.view(np.result_type(self.dtype, np.complex64))

    def _filter(self, u: Array, response: Array, mode: int, factors: _Factors, out: Array) -> None:
        a, b, c = factors
        factors = (GAIN * a, GAIN * b, GAIN * c) if mode == kernel.DIVIDE else (a / GAIN, b, c)
        self._run(u, (response, response), mode, factors, self._no_data, out)

    def back_project(self, u: Array, response: Array, back: Back, data: Data, out: Array) -> None:
        factors = (1 / GAIN / self.size, back.sharpening, 0)
        self._run(u, (response, back.response), kernel.BACK_PROJECT, factors, data, out)

    def _run(
        self, u: Array, responses: tuple[Array, Array], mode: int, factors: _Factors, data: Data, out: Array
    ) -> None:
        """Run the fused transforms. `responses` are those of the way out and of the way back."""
        a, b, c = map(self.dtype.type, factors)
        taps = responses[0].shape[3] if is_by_planes(responses[0]) else 0
        forth, back = (response.view(self.dtype).reshape(len(response), -1) for response in responses)
        action = kernel.Action(mode, a, b, c, taps)
        kernel.fourier_filter(u, forth, back, action, data, self._plans.addresses, self._scratch, out)


class Plain(Fourier):
    """Whole-array plans on one thread, for tiny rows or a pyFFTW whose plans a kernel cannot reach."""

    def __init__(self, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(shape, dtype)
        half = (*shape[:2], shape[2] // 2 + 1)
        self._real = aligned(self.size, dtype).reshape(shape)
        self.spare = self._real  # It is free between two transforms.
        self._half = aligned(math.prod(half), np.result_type(dtype, np.complex64)).reshape(half)
        self._forward = plans.plan(self._real, self._half, (0, 1, 2), "FORWARD")
        self._back = plans.plan(self._half, self._real, (0, 1, 2), "BACKWARD")

    def _spectrum(self, grid: Array) -> Array:
        self._real[...] = grid
        self._forward.execute()
        return self._half.copy()

    def _filter(self, u: Array, response: Array, mode: int, factors: _Factors, out: Array) -> None:
        """Multiply or divide the spectrum of `u` by a response, as `mode` says."""
        a, b, c = factors
        self._real[...] = u
        self._forward.execute()
        if mode == kernel.DIVIDE:
            self._half /= a * response.real + b * response.imag + c
        elif mode == kernel.CONJUGATE:
            self._half *= a * response.conj() / (b * np.square(np.abs(response)) + (1 - b))
        else:
            self._half *= a * response
        self._back.execute()
        out[...] = self._real


def is_by_planes(response: Array) -> bool:
    """Whether this is the response of a PSF that is applied directly along z."""
    return response.ndim == 5


def _waves(taps: int, period: int, count: int) -> Array:
    return np.exp(-2j * np.pi / period * np.outer(np.arange(taps) - taps // 2, np.arange(count)))


def fourier(shape: Shape, dtype: np.dtype) -> Fourier:
    """The quickest kind of `Fourier` that can serve this grid."""
    if shape[2] >= kernel.SHORTEST_ROW and simd.AVAILABLE and plans.exe_getter():
        return Blocked(shape, dtype)
    return Plain(shape, dtype)
