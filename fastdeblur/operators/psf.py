"""A PSF as the blur applies it: its values, its bright core, and how it changes across a frame."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Shape, as_volume, ceil_div, halves_of

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_MOST_TERMS = 3  # Each costs a convolution.
_LEAST_TERM = 0.006  # Of the PSF's norm, where the term's weight is largest.


@dataclass(frozen=True)
class Core:
    """The bright middle of a PSF.

    Lengths are in pixels along (z, y, x). Along an axis that is not blurred, `fwhm` is 0.
    """

    psf: Array
    shift: Array  # From the PSF's origin to the pixel nearest the core's middle.
    fwhm: Array

    @classmethod
    def of(cls, psf: Array) -> "Core":
        psf = as_volume(psf)
        half = psf.max() / 2
        middle = np.argwhere(psf >= half).mean(0).round().astype(int)
        outlines = [psf.max(tuple({0, 1, 2} - {axis})) for axis in range(3)]
        fwhm = np.array([_extent(outline, half) for outline in outlines])
        return cls(psf, middle - np.array(psf.shape) // 2, fwhm)

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if self.fwhm[axis]]

    @property
    def depth_profile(self) -> Array:
        """The light of the focal plane and of the one on each side."""
        focus = len(self.psf) // 2 + self.shift[0]
        return np.pad(self.psf.sum((1, 2)), 1)[focus : focus + 3]

    def pixels(self, share: float, extra: int = 0) -> Array:
        """This share of the width, in whole pixels from 1 up, plus `extra`; 0 where there is no blur."""
        return np.where(self.fwhm > 0, np.maximum(np.round(share * self.fwhm), 1) + extra, 0).astype(int)

    def near(self, rank: int) -> Array:
        """The PSF out to four widths, with so many axes and a sum of 1."""
        near = self.cut(np.minimum(self.pixels(4), halves_of(self.psf) + np.abs(self.shift)))
        return np.asarray(near.reshape(near.shape[3 - rank :]) / near.sum())

    def cut(self, reach: Array) -> Array:
        """The PSF out to `reach` pixels from the core's middle, with zeros where it has ended."""
        out = np.zeros(2 * reach + 1)
        source = []
        target = []
        for n, shift, r in zip(self.psf.shape, self.shift, reach, strict=True):
            start = n // 2 + shift - r
            source.append(slice(max(start, 0), min(start + 2 * r + 1, n)))
            target.append(slice(source[-1].start - start, source[-1].stop - start))
        out[tuple(target)] = self.psf[tuple(source)]
        return out


def _extent(outline: Array, level: float) -> float:
    """The length over which `outline` is above `level`."""
    if len(outline) == 1:
        return 0.0
    outline = np.r_[0, outline, 0]
    first, last = np.flatnonzero(outline >= level)[[0, -1]]
    left = (outline[first] - level) / (outline[first] - outline[first - 1])
    right = (outline[last] - level) / (outline[last] - outline[last + 1])
    return float(last - first + left + right)


@dataclass(frozen=True, eq=False)
class Field:
    """How a PSF changes across a frame: at each place it gains ``sum(weight * term)``.

    The weights are polynomials in z, y and x, which run from -1 to 1 across the whole frame. They are
    taken where the light comes from, so the blur is smooth and keeps each point's flux.
    """

    terms: Array  # (term, z, y, x), centred as the PSF is and no larger.
    coefficients: Array  # (term, power of z, power of y, power of x)
    start: Array  # The coordinates of the first pixel's centre,
    step: Array  # and their change from one pixel to the next.

    @classmethod
    def through(cls, psf_at: Callable[[Array], Array], middle: Array, nodes: Shape, frame: Shape) -> "Field":
        """The field that passes through `psf_at` so many `nodes` along z, y and x."""
        places = [np.sin(np.pi * (np.arange(n) - (n - 1) / 2) / n) for n in nodes]
        changes = np.array([as_volume(psf_at(np.array(at)) - middle) for at in itertools.product(*places)])
        flat = changes.reshape(len(changes), -1)
        squares, weights = np.linalg.eigh(flat @ flat.T)
        weights = weights.T[::-1][:_MOST_TERMS]
        squares = squares[::-1][:_MOST_TERMS]
        matters = squares * np.square(weights).max(1) > _LEAST_TERM**2 * np.square(middle).sum()
        weights = weights[: max(int(matters.sum()), 1)]
        inverses = (np.linalg.inv(np.vander(along, increasing=True)) for along in places)
        coefficients = np.einsum("tzyx,az,by,cx->tabc", weights.reshape(-1, *nodes), *inverses)
        step = 2 / np.array((1, 1, *frame)[-3:])
        return cls(np.tensordot(weights, changes, 1), coefficients, step / 2 - 1, step)

    def _powers(self, axis: int, pixels: Array) -> Array:
        coordinates = np.clip(self.start[axis] + self.step[axis] * pixels, -1, 1)
        return np.vander(coordinates, self.coefficients.shape[axis + 1], increasing=True)

    def weights_on(self, axes: Sequence[Array] | Array) -> Array:
        """(term, z, y, x), for the pixels along each axis. An axis with no change has length 1."""
        lengths = self.coefficients.shape[1:]
        powers = (self._powers(a, axes[a] if lengths[a] > 1 else axes[a][:1]) for a in range(3))
        return np.einsum("tabc,za,yb,xc->tzyx", self.coefficients, *powers, optimize=True)


@dataclass(frozen=True, eq=False)
class Psf:
    """A PSF with a sum of 1 and its origin at ``n // 2``.

    With a `field`, its `values` hold at the frame's middle.

    `margin` is the share of a full margin that its grid needs: less than 1 if it fades out towards its edges.
    Or, after `lean`, the pixels along each axis.
    """

    values: Array
    field: Field | None = None
    margin: float | Shape = 1.0

    @cached_property
    def core(self) -> Core:
        return Core.of(self.values)

    @property
    def frame(self) -> Shape | None:
        """The shape of the frame that it varies over, if it does."""
        if self.field is None:
            return None
        return tuple(np.round(2 / self.field.step).astype(int).tolist()[-self.values.ndim :])

    @property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for PSFs that blur alike."""
        parts = [self.values, *(vars(self.field).values() if self.field else ())]
        return self.margin, *((part.shape, part.tobytes()) for part in parts)

    def mapped(self, linear: Callable[[Array], Array]) -> "Psf":
        """Apply a linear function to the PSF's volume and to the terms of its field."""
        if self.field is None:
            return Psf(linear(as_volume(self.values)))
        terms = np.array([linear(term) for term in self.field.terms])
        return Psf(linear(as_volume(self.values)), replace(self.field, terms=terms))

    def lean(self, tail: float) -> "Psf":
        """Ask for the thinnest margin that keeps light from wrapping round, and holds all but a `tail` on
        each side.
        """
        margin = []
        for axis, n in enumerate(self.values.shape):
            profile = self.values.sum(tuple({0, 1, 2} - {axis}))
            sides = (np.sum(np.cumsum(end) > tail) for end in (profile[: n // 2], profile[: n // 2 : -1]))
            margin.append(max(2 * int(max(sides)), n // 2))
        return replace(self, margin=tuple(margin))

    def placed(self, corner: Sequence[int]) -> "Psf":
        """The PSF for a part of the frame that starts at this pixel."""
        if self.field is None:
            return self
        start = self.field.start + self.field.step * (0, 0, *corner)[-3:]
        return replace(self, field=replace(self.field, start=start))

    def binned(self, sides: Sequence[int] | Array) -> "Psf":
        """The PSF on coarse pixels with these sides along z, y and x."""
        coarse = self.mapped(lambda volume: mixed(volume, list(map(tents, volume.shape, sides))))
        if coarse.field is None:
            return coarse
        start = coarse.field.start
        step = coarse.field.step
        placed = replace(coarse.field, start=start + step * np.subtract(sides, 1) / 2, step=step * sides)
        return replace(coarse, field=placed)

    def at(self, pixel: Sequence[float]) -> Array:
        """The values at one pixel of the frame."""
        if self.field is None:
            return self.values
        weights = self.field.weights_on(np.array((0, 0, *pixel)[-3:], float)[:, None]).ravel()
        change = centred(np.tensordot(weights, self.field.terms, 1), halves_of(self.values))
        return self.values + change.reshape(self.values.shape)


def centred(volume: Array, radii: Array) -> Array:
    """Crop a volume to `radii` about its origin, or pad it with zeros."""
    if (2 * radii + 1 == volume.shape).all():
        return volume
    return Core(volume, np.zeros(3, int), np.zeros(3)).cut(radii)


def tents(n: int, side: int) -> Array:
    """How much of a coarse pixel's light, moved by each of `n` offsets, lands so many coarse pixels away."""
    far = ceil_div(n // 2, side)
    return np.maximum(1 - np.abs(np.arange(-far, far + 1)[:, None] - (np.arange(n) - n // 2) / side), 0)


def boxes(n: int, side: int) -> Array:
    """As `tents`, for the light of a point in the middle of the coarse pixel."""
    return np.clip((tents(n, side) - 0.5) * side + 0.5, 0, 1)


def mixed(volume: Array, matrices: Sequence[Array]) -> Array:
    """Multiply a volume by a matrix along each axis."""
    depth, down, across = (matrix.astype(volume.dtype) for matrix in matrices)
    return np.tensordot(depth, down @ volume @ across.T, 1)
