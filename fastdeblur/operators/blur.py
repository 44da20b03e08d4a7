"""K, the convolution with the PSF: directly where that is cheaper, otherwise by FFT.

Each kind of blur has a `back_project`, which gives ``K'(f / (Ku + b))``. With some `sharpening`, a Wiener
filter takes the place of K' there.
"""

import numpy as np

from ..arrays import Array, Shape
from ..kernels.bands import each
from ..kernels.convolve import convolve
from ..kernels.fourier import Data
from ..kernels.poisson import ratio
from .fourier import Back, Fourier, is_by_planes
from .wiener import separable_terms, wiener_stencil

Terms = list[tuple[Array, Array]]

# Multiply-adds a pixel that cost as much as an FFT pair.
_BREAK_EVEN = 100


def direct_terms(psf: Array) -> Terms | None:
    """A 3D PSF as a cheap sum of outer products of (z, y) weights and x taps, or None."""
    nz, ny, nx = psf.shape
    if nz * ny + nx > _BREAK_EVEN:
        return None
    weights = psf.sum(2)
    taps = psf.sum((0, 1))
    if np.abs(weights[..., None] * taps - psf).sum() < 1e-12:
        return [(weights, taps)]
    lit = np.flatnonzero(weights)
    if len(lit) * (nx + 4) > _BREAK_EVEN:
        return None
    return [(np.eye(1, nz * ny, int(row)).reshape(nz, ny), psf.reshape(-1, nx)[row]) for row in lit]


class DirectBlur:
    """Convolution by a sum of separable terms, with no FFT."""

    def __init__(self, terms: Terms, shape: Shape, dtype: np.dtype) -> None:
        mz, my = terms[0][0].shape
        mx = len(terms[0][1])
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
        self._terms = terms
        self._shape = shape
        self._dtype = dtype
        self._wieners: dict[float, DirectBlur] = {}

    def forward(self, u: Array, out: Array) -> None:
        convolve(u, *self._forward, out)

    def adjoint(self, v: Array, out: Array) -> None:
        convolve(v, *self._adjoint, out)

    def back_project(self, u: Array, data: Data, scratch: Array, out: Array, sharpening: float = 0) -> None:
        self.forward(u, scratch)
        ratio(data.counts, data.background, data.epsilon, data.less, scratch)
        (self._wiener(sharpening) if sharpening else self).adjoint(scratch, out)

    def _wiener(self, sharpening: float) -> "DirectBlur":
        if sharpening not in self._wieners:
            psf = np.sum([weights[..., None] * taps for weights, taps in self._terms], 0)
            terms = separable_terms(wiener_stencil(psf, sharpening))
            self._wieners[sharpening] = DirectBlur(terms, self._shape, self._dtype)
        return self._wieners[sharpening]


class FourierBlur:
    """Convolution by FFT."""

    def __init__(self, psf: Array, fourier: Fourier) -> None:
        self._psf = psf
        self._fourier = fourier
        self._response = fourier.kernel(psf)
        self._stencils: dict[float, Array] = {}

    def forward(self, u: Array, out: Array) -> None:
        self._fourier.convolve(u, self._response, out)

    def adjoint(self, v: Array, out: Array, sharpening: float = 0) -> None:
        back = self._back(sharpening)
        self._fourier.correlate(v, back.response, out, back.sharpening)

    def back_project(self, u: Array, data: Data, scratch: Array, out: Array, sharpening: float = 0) -> None:
        self._fourier.back_project(u, self._response, self._back(sharpening), data, out)

    def _back(self, sharpening: float) -> Back:
        """The filter that projects residuals back.

        A whole response gives its Wiener filter on the fly. A response by planes needs a second one, which is
        made each time to save memory.
        """
        if not sharpening or not is_by_planes(self._response):
            return Back(self._response, sharpening)
        if sharpening not in self._stencils:
            self._stencils[sharpening] = wiener_stencil(self._psf, sharpening)
        return Back(self._fourier.kernel(self._stencils[sharpening]))


class VaryingBlur:
    """``K u = K0 u + sum(Kj (wj u))``: a blur for the middle, and one for each term with its weights."""

    def __init__(
        self, middle: FourierBlur, terms: list[tuple[FourierBlur, Array]], scratch: tuple[Array, Array]
    ) -> None:
        self._middle = middle
        self._terms = terms
        self._scratch = scratch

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

    def back_project(self, u: Array, data: Data, scratch: Array, out: Array, sharpening: float = 0) -> None:
        """The Wiener filter is that of the middle. It sets how fast a run converges, and not to what."""
        self.forward(u, out)
        ratio(data.counts, data.background, data.epsilon, data.less, out)
        if sharpening:
            self._middle.adjoint(out, out, sharpening)
        else:
            self.adjoint(out, out)


Blur = DirectBlur | FourierBlur | VaryingBlur
