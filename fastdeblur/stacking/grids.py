"""A result on another grid than its data: the bands of a colour mosaic, or finer pixels.

Each camera pixel is put at its place on the new grid, and a tent filter fills the places between. That filter
then counts as part of the PSF. The light of a mosaic has a first axis of three bands.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Index, Shape, Window, as_volume
from ..model.lazy import OnDisk, arranged, stacked
from ..solvers import Frame
from ..solvers.canvas import smoothed
from ..solvers.surroundings import widened

# What a map of sites holds.
REPEATED = 1  # A pixel that repeats the camera's pixel beside it.
FIRST = 2  # The first pixel that a camera's pixel covers.
TENT = 0.5  # The variance of the tent filter, in square pixels.


class Lattice(NamedTuple):
    """How one channel's data lie on its grid."""

    step: int  # Pixels from one of the camera's to the next in a plane of sites.
    span: int  # The pixels along each side that one of the camera's covers.
    planes: int = 1  # Of sites. Green has two.

    @property
    def share(self) -> float:
        """The camera's pixels for each of the grid's."""
        return self.planes / self.step**2

    @property
    def density(self) -> float:
        """The share of the grid's pixels that have a value before the filter."""
        return self.share * self.span**2

    def windows(self, sites: Array) -> list[Window]:
        """Those that pick each plane of sites from a frame."""
        first = sites[(0,) * (sites.ndim - 2)][: self.step, : self.step]
        lead = (slice(None),) * (sites.ndim - 2)
        return [
            (*lead, *(slice(n, None, self.step) for n in at)) for at in np.argwhere(first == FIRST).tolist()
        ]

    def put(self, values: Array, window: Window, out: Array) -> None:
        """Put a map of one plane of sites on the pixels that they cover."""
        for down, across in np.ndindex(self.span, self.span):
            part = out[..., window[-2].start + down :: self.step, window[-1].start + across :: self.step]
            part[...] = values[..., : part.shape[-2], : part.shape[-1]]

    def filled(self, frame: Frame) -> Frame:
        """A frame with a value at every pixel. Any that draws on a site which is left out is left out too."""
        if frame.sites is None:
            return frame
        own = frame.sites > 0

        def fill(values: Any) -> Any:
            if not isinstance(values, np.ndarray):
                return values
            return tent(np.where(own, values, 0) if self.span == 1 else values, 1 / self.density, self.step)

        return Frame(
            fill(frame.pixels),
            None if frame.mask is None else reached(frame.mask & own, self.step),
            fill(frame.background),
            None if frame.guide is None else tent(frame.guide, step=self.step),
            fill(frame.uncorrected),
            before=tuple(map(self.filled, frame.before)),
            after=tuple(map(self.filled, frame.after)),
        )


def tent(values: Array, scale: float = 1.0, step: int = 2) -> Array:
    """Filter each plane, in float32. Its edges are mirrored so that a pattern keeps its phase.

    Pixels that were repeated `step` times are then interpolated linearly.
    """
    reach = step // 2
    padded = np.pad(
        as_volume(values.astype(np.float32, copy=False)), [(0, 0), *[(reach, reach)] * 2], "reflect"
    )
    filtered = smoothed(padded, (np.array([scale]), _taps(step), _taps(step)))
    return filtered[:, reach:-reach, reach:-reach].reshape(values.shape)


def _taps(step: int) -> Array:
    """A box that is `step` pixels wide."""
    return np.asarray(np.minimum((step + 1) / 2 - np.abs(np.arange(-(step // 2), step // 2 + 1)), 1) / step)


def reached(marks: Array, step: int) -> Array:
    """The highest of the marks that the tent filter draws on, at each pixel."""
    return widened(as_volume(marks), (0, step // 2, step // 2)).reshape(marks.shape)


def bands_of(pattern: str) -> Array:
    """The band of each of a mosaic's 2 x 2 sites. The one that comes twice is the middle one."""
    twice = max(pattern, key=pattern.count)
    first, last = sorted(set(pattern) - {twice}, key="RCYMB".find)
    return np.array([(first, twice, last).index(letter) for letter in pattern]).reshape(2, 2)


@dataclass(frozen=True)
class Regridding:
    """The way from an image to its new grid, and from there to the output. Its functions are lazy."""

    across: tuple[int, int]  # The image's axes Y and X.
    pattern: str = ""  # Of a mosaic, row by row as it is stored.
    debayer: bool = False  # Whether the output of a mosaic is in colour.
    upsample: int = 1

    @property
    def fill(self) -> float:
        """The variance of all that spreads a camera's pixel over the grid, in square pixels of that."""
        taps = _taps(self.lattice(0).step)
        return float(taps @ np.square(np.arange(len(taps)) - len(taps) // 2) + (self.upsample**2 - 1) / 12)

    def lattice(self, channel: int) -> Lattice:
        return (
            Lattice(2, 1, 2 if channel == 1 else 1) if self.pattern else Lattice(self.upsample, self.upsample)
        )

    def shape_of(self, shape: Shape) -> Shape:
        """The light's, for an image of this `shape`."""
        finer = tuple(n * self.upsample if axis in self.across else n for axis, n in enumerate(shape))
        return (3, *finer) if self.pattern else finer

    def spread(self, values: Any) -> Any:
        """An image, or a map of it, on the grid. Each band has all the pixels of a mosaic."""
        if isinstance(values, OnDisk):
            if self.pattern:
                return stacked([values] * 3, (3,))
            return replace(values, load=partial(self._repeated, values), shape=self.shape_of(values.shape))
        if self.pattern:
            return np.broadcast_to(values, (3, *values.shape))
        for axis in self.across:
            values = np.repeat(values, self.upsample, axis)
        return values

    def _repeated(self, values: OnDisk, _: Path, index: Index) -> Array:
        wanted = [np.arange(n)[item] for n, item in zip(self.shape_of(values.shape), index, strict=True)]
        wanted = [at // self.upsample if axis in self.across else at for axis, at in enumerate(wanted)]
        part = values[tuple(slice(at.min(), at.max() + 1) for at in wanted)]
        return part[np.ix_(*(np.atleast_1d(at - at.min()) for at in wanted))].reshape(
            [at.size for at in wanted if at.ndim]
        )

    def sites(self, shape: Shape) -> OnDisk:
        """The map of sites of the light, which has this `shape`."""
        return OnDisk(partial(self._sites, shape), Path(), shape, np.dtype(np.uint8))

    def _sites(self, shape: Shape, _: Path, index: Index) -> Array:
        places = _places(shape, index)
        rows, columns = (places[axis + bool(self.pattern)] for axis in self.across)
        if self.pattern:
            sites = (self._bands(rows, columns) == places[0].astype(np.uint8)) * np.uint8(FIRST)
        else:
            sites = ((rows % self.upsample == 0) & (columns % self.upsample == 0)) + np.uint8(REPEATED)
        return np.broadcast_to(sites, np.broadcast_shapes(*(at.shape for at in places)))

    def _bands(self, rows: Array, columns: Array) -> Array:
        first, second = bands_of(self.pattern).astype(np.uint8)[:, columns % 2]
        return np.where(rows % 2, second, first)

    def output(self, light: Any) -> Any:
        """A result as the user gets it: in colour, as a mosaic, or as it is."""
        if self.debayer:
            return arranged(light, [*range(1, light.ndim), 0])
        return self.on_input(light) if self.pattern else light

    def on_input(self, light: Any) -> Any:
        """A map of the light, at the camera's own pixels."""
        if not self.pattern:
            steps = (slice(None, None, self.upsample if n in self.across else 1) for n in range(light.ndim))
            return light[tuple(steps)]
        if isinstance(light, OnDisk):
            return replace(light, load=partial(self._own_bands, light), shape=light.shape[1:])
        return self._own_bands(light, Path(), (slice(None),) * (light.ndim - 1))

    def _own_bands(self, light: Any, _: Path, index: Index) -> Any:
        places = _places(light.shape[1:], index)
        bands = self._bands(*(places[axis] for axis in self.across))
        red, green, blue = light[(slice(None), *index)]
        return np.where(bands == 1, green, np.where(bands == 0, red, blue))


def _places(shape: Shape, index: Index) -> list[Array]:
    """The positions that an index picks along each axis, as arrays that broadcast to what it reads."""
    along = [np.asarray(np.arange(n)[item]) for n, item in zip(shape, index, strict=True)]
    grids = iter(np.ix_(*(at for at in along if at.ndim)))
    return [next(grids) if at.ndim else at for at in along]
