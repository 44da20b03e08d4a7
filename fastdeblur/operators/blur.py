"""K, the convolution with the PSF: directly where that is cheaper, otherwise by FFT."""

import numpy as np

from ..arrays import Array, Shape
from ..kernels.bands import each
from ..kernels.convolve import convolve
from ..kernels.fourier import Data
from ..kernels.poisson import ratio
from .fourier import Fourier

Terms = list[tuple[Array, Array]]

# Multiply-adds a pixel that cost as much as an FFT pair.
_BREAK_EVEN = 100


def direct_terms(psf: Array) -> Terms | None:
    """A 3D PSF as a cheap sum of outer products of (z, y) weights and x taps, or None."""
    nz, ny, nx = psf.shape
    if nz * ny + nx > _BREAK_EVEN:
        return None
    weights, taps = psf.sum(2), psf.sum((0, 1))
    if np.abs(weights[..., None] * taps - psf).sum() < 1e-12:
        return [(weights, taps)]
    lit = np.flatnonzero(weights)
    if len(lit) * (nx + 4) > _BREAK_EVEN:
        return None
    return [(np.eye(1, nz * ny, int(row)).reshape(nz, ny), psf.reshape(-1, nx)[row]) for row in lit]


class DirectBlur:
    def __init__(self, terms: Terms, shape: Shape, dtype: np.dtype) -> None:
        (mz, my), mx = terms[0][0].shape, len(terms[0][1])
        rows = max(np.count_nonzero(mix) for mix, _ in terms)
        shifts = np.zeros((len(terms), 2, rows), np.int64)
        weights = np.zeros((len(terms), rows), dtype)
        taps = np.zeros((2, len(terms), mx), dtype)
        for term, (mix, row) in enumerate(terms):
            z, y = np.nonzero(mix)
            shifts[term, :, : len(z)] = z - mz // 2, y - my // 2
            weights[term, : len(z)] = mix[z, y]
            taps[:, term] = row[::-1], row
        sides = np.array(shape[:2])[:, None]
        self._forward = (-shifts % sides, weights, taps[0], (mx - 1) // 2)
        self._adjoint = (shifts % sides, weights, taps[1], mx // 2)

    def forward(self, u: Array, out: Array) -> None:
        convolve(u, *self._forward, out)

    def adjoint(self, v: Array, out: Array) -> None:
        convolve(v, *self._adjoint, out)

    def back_project(self, u: Array, data: Data, scratch: Array, out: Array) -> None:
        self.forward(u, scratch)
        ratio(data.counts, data.background, data.epsilon, data.less, scratch)
        self.adjoint(scratch, out)


class FourierBlur:
    def __init__(self, psf: Array, fourier: Fourier) -> None:
        self._fourier, self._response = fourier, fourier.kernel(psf)

    def forward(self, u: Array, out: Array) -> None:
        self._fourier.convolve(u, self._response, out)

    def adjoint(self, v: Array, out: Array) -> None:
        self._fourier.convolve(v, self._response, out, adjoint=True)

    def back_project(self, u: Array, data: Data, scratch: Array, out: Array) -> None:
        self._fourier.back_project(u, self._response, data, out)


class VaryingBlur:
    """``K u = K0 u + sum(Kj (wj u))``: a blur for the middle, and one for each term with its weights."""

    def __init__(
        self, middle: "Blur", terms: list[tuple["Blur", Array]], scratch: tuple[Array, Array]
    ) -> None:
        self._middle, self._terms, self._scratch = middle, terms, scratch

    def forward(self, u: Array, out: Array) -> None:
        total, weighted = self._scratch
        self._middle.forward(u, total)
        for number, (blur, weights) in enumerate(self._terms, 1):
            each(np.multiply, u, weights, weighted)
            blur.forward(weighted, weighted)
            each(np.add, total, weighted, out if number == len(self._terms) else total)

    def adjoint(self, v: Array, out: Array) -> None:
        total, blurred = self._scratch
        self._middle.adjoint(v, total)
        for number, (blur, weights) in enumerate(self._terms, 1):
            blur.adjoint(v, blurred)
            each(np.multiply, blurred, weights, blurred)
            each(np.add, total, blurred, out if number == len(self._terms) else total)

    def back_project(self, u: Array, data: Data, scratch: Array, out: Array) -> None:
        self.forward(u, out)
        ratio(data.counts, data.background, data.epsilon, data.less, out)
        self.adjoint(out, out)


Blur = DirectBlur | FourierBlur | VaryingBlur
