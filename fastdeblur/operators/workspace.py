"""Everything that frames of one shape and PSF can share: grid, plans, operators and buffers."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from ..arrays import Array, Shape, aligned, as_volume, round_up
from ..kernels.bands import each
from ..kernels.rows import Steps
from .blur import Blur, DirectBlur, FourierBlur, VaryingBlur, direct_terms
from .fourier import Fourier, fourier
from .grid import Grid
from .psf import Psf

T = TypeVar("T")
_STAGGER = 272  # Elements between buffers, so that their rows fall on different cache sets.


class Workspace:
    """The grid, operators and buffers for frames of one shape and PSF.

    It serves one solve at a time. Nothing image-sized is allocated before it is first used.
    """

    def __init__(
        self,
        frame: Shape,
        psf: Psf,
        periodic: bool,
        dtype: np.dtype,
        solves: bool = False,
        thin: bool = False,
    ) -> None:
        """`solves` says that the solver needs the circulant solve, and so an FFT-friendly grid.

        A `thin` margin is half as wide as the PSF calls for.
        """
        self.psf = psf
        self.core = psf.core
        self.dtype = dtype
        self.key = frame, periodic, dtype, solves, psf.key
        by_transform = thin or psf.field or isinstance(psf.margin, tuple)
        self._terms = None if by_transform else direct_terms(as_volume(psf.values))
        self.spectral = solves or self._terms is None
        margin = 0.5 if thin else psf.margin
        self.grid = Grid.around(frame, psf.values.shape, periodic, self.spectral, margin)
        self._system: tuple[Steps, Array] | None = None
        self._pool: Array = np.empty(0, dtype)
        self._kept: dict[object, object] = {}

    @property
    def in_use(self) -> bool:
        return self._pool.size > 0

    @property
    def footprint(self) -> int:
        """Roughly the bytes that it holds."""
        return 2 * self._pool.nbytes + 2 * self.psf.values.nbytes

    @cached_property
    def fourier(self) -> Fourier:
        return fourier(self.grid.shape, self.dtype)

    @cached_property
    def blur(self) -> Blur:
        if self._terms is None:
            return self.blur_by(self.psf)
        return DirectBlur(self._terms, self.grid.shape, self.dtype)

    def blur_by(self, psf: Psf) -> Blur:
        """Convolution on this grid, by FFT."""
        middle = FourierBlur(as_volume(psf.values), self.fourier)
        if psf.field is None:
            return middle
        pixels = [np.arange(n) - self.grid.ends[axis, 0] for axis, n in enumerate(self.grid.shape)]
        blurs = [FourierBlur(term, self.fourier) for term in psf.field.terms]
        terms = zip(blurs, psf.field.weights_on(pixels).astype(self.dtype), strict=True)
        return VaryingBlur(middle, list(terms), (self.empty(), self.empty()))

    @cached_property
    def packed(self) -> Array:
        """The buffer for a problem's data, whose margin is marked as left out."""
        packed = self.empty()
        each(lambda band: band.fill(-1), packed)
        return packed

    @cached_property
    def spare(self) -> Array:
        """An image that is free until the next blur, and can be the scratch of a back-projection."""
        return self.fourier.spare if self._terms is None else self.empty()

    @cached_property
    def sensitivity(self) -> Array:
        """The share of each pixel's light that lands in the window."""
        if self.grid.periodic:
            return self.constant(1)
        observed = np.zeros(self.grid.shape, self.dtype)
        observed[self.grid.window] = 1
        return self.sensitivity_of(observed)

    def of_psf(self, function: Callable[[Array], T]) -> T:
        """``function(psf)``, with the PSF as a volume.

        It is kept for the next frame, and must not be changed.
        """
        if function not in self._kept:
            self._kept[function] = function(as_volume(self.psf.values))
        return cast(T, self._kept[function])

    def made(self, function: Callable[["Workspace"], T]) -> T:
        """``function(self)``, which is kept in the same way."""
        if function not in self._kept:
            self._kept[function] = function(self)
        return cast(T, self._kept[function])

    def system(self, h: Steps) -> Array:
        """The circulant solve's eigenvalues, kept for the next frame with the same spacing."""
        if self._system is None or self._system[0] != h:
            self._system = h, self.fourier.system(as_volume(self.psf.values), h)
        return self._system[1]

    def sensitivity_of(self, observed: Array) -> Array:
        """The share of each pixel's light that falls where `observed` is 1."""
        sensitivity = self.empty()
        self.blur.adjoint(observed, sensitivity)
        return sensitivity

    def constant(self, value: float) -> Array:
        """A map that is `value` everywhere, as the single row that kernels accept."""
        return np.full((1, 1, self.grid.shape[2]), value, self.dtype)

    def empty(self) -> Array:
        return aligned(math.prod(self.grid.shape), self.dtype).reshape(self.grid.shape)

    def buffers(self, images: int, components: int = 0) -> list[Array]:
        """Uninitialised images, then one field. The next call hands out the same memory again."""
        shape = self.grid.shape
        size = math.prod(self.grid.shape)
        pitch = round_up(size, 16) + _STAGGER
        if self._pool.size < (images + components) * pitch:
            self._pool = np.empty(0, self.dtype)  # Let go of the old pool first.
            self._pool = aligned((images + components) * pitch, self.dtype)
        field = self._pool[images * pitch :][: components * size].reshape(components, *shape)
        return [*(self._pool[i * pitch : i * pitch + size].reshape(shape) for i in range(images)), field]


class Pool:
    """Idle workspaces, up to a number of bytes. The one used longest ago goes first."""

    def __init__(self, capacity: float) -> None:
        self._capacity = capacity
        self._idle = list[Workspace]()

    def take(self, frame: Shape, psf: Psf, periodic: bool, dtype: np.dtype, solves: bool) -> Workspace:
        """An idle workspace like this, or else a new one. No other caller gets it until it is put back."""
        key = frame, periodic, dtype, solves, psf.key
        for work in self._idle[::-1]:
            if work.key == key:
                with suppress(ValueError):  # Another thread was quicker.
                    self._idle.remove(work)
                    return work
        return Workspace(frame, psf, periodic, dtype, solves)

    def put(self, work: Workspace) -> None:
        self._idle.append(work)
        with suppress(IndexError):
            while len(self._idle) > 16 or sum(one.footprint for one in self._idle[:]) > self._capacity:
                self._idle.pop(0)
