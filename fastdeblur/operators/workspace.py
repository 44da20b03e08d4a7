"""Everything that frames of one shape and PSF can share: grid, plans, operators and buffers."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Shape, aligned, as_volume
from .blur import DirectBlur, FourierBlur, direct_terms
from .core import Core
from .fourier import Fourier, fourier
from .grid import Grid

_STAGGER = 272  # Elements between buffers, so that their rows fall on different cache sets.


class Workspace:
    """Serves one solve at a time. Nothing image-sized is allocated before it is first used."""

    def __init__(
        self, frame: Shape, psf: Array, periodic: bool, dtype: np.dtype[Any], solves: bool, thin: bool = False
    ) -> None:
        """`solves` says that the solver needs the circulant solve, and so an FFT-friendly grid.

        `thin` is as for `Grid.around`.
        """
        self.psf, self.dtype, self.key = as_volume(psf), dtype, _key(frame, psf, periodic, dtype, solves)
        self._terms = None if thin else direct_terms(self.psf)
        self.spectral = solves or self._terms is None
        self.grid = Grid.around(frame, psf.shape, periodic, self.spectral, thin)
        self._system: tuple[bytes, Array] | None = None
        self._pool: Array = np.empty(0, dtype)

    @property
    def in_use(self) -> bool:
        return self._pool.size > 0

    @property
    def footprint(self) -> int:
        """Roughly the bytes that it holds."""
        return 2 * self._pool.nbytes + 2 * self.psf.nbytes

    @cached_property
    def core(self) -> Core:
        return Core.of(self.psf)

    @cached_property
    def fourier(self) -> Fourier:
        return fourier(self.grid.shape, self.dtype)

    @cached_property
    def blur(self) -> DirectBlur | FourierBlur:
        if self._terms is None:
            return FourierBlur(self.psf, self.fourier)
        return DirectBlur(self._terms, self.grid.shape, self.dtype)

    @cached_property
    def counts(self) -> Array:
        """The buffer for a frame's counts, whose margin is marked as unobserved."""
        counts = self.empty()
        counts[...] = -1
        return counts

    @cached_property
    def coverage(self) -> Array:
        """The share of each pixel's light that lands in the window."""
        if self.grid.periodic:
            return self.constant(1)
        seen = np.zeros(self.grid.shape, self.dtype)
        seen[self.grid.window] = 1
        return self.coverage_of(seen)

    def system(self, h: Array) -> Array:
        """The circulant solve's eigenvalues, kept for the next frame with the same spacing."""
        if self._system is None or self._system[0] != h.tobytes():
            self._system = h.tobytes(), self.fourier.system(self.psf, h)
        return self._system[1]

    def coverage_of(self, seen: Array) -> Array:
        coverage = self.empty()
        self.blur.adjoint(seen, coverage)
        return coverage

    def constant(self, value: float) -> Array:
        """A map that is `value` everywhere, as the single row that kernels accept."""
        return np.full((1, 1, self.grid.shape[2]), value, self.dtype)

    def empty(self) -> Array:
        return aligned(math.prod(self.grid.shape), self.dtype).reshape(self.grid.shape)

    def buffers(self, images: int, components: int = 0) -> list[Array]:
        """Uninitialised images, then one field. The next call hands out the same memory again."""
        shape, size = self.grid.shape, math.prod(self.grid.shape)
        pitch = size + -size % 16 + _STAGGER
        if self._pool.size < (images + components) * pitch:
            self._pool = np.empty(0, self.dtype)  # Let go of the old pool first.
            self._pool = aligned((images + components) * pitch, self.dtype)
        field = self._pool[images * pitch :][: components * size].reshape(components, *shape)
        return [*(self._pool[i * pitch : i * pitch + size].reshape(shape) for i in range(images)), field]


class Shelf:
    """Idle workspaces, up to a number of bytes. The one used longest ago goes first."""

    def __init__(self, capacity: float) -> None:
        self._capacity, self._idle = capacity, list[Workspace]()

    def take(self, frame: Shape, psf: Array, periodic: bool, dtype: np.dtype[Any], solves: bool) -> Workspace:
        """An idle workspace like this, or else a new one. No other caller gets it until it is put back."""
        key = _key(frame, psf, periodic, dtype, solves)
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


def _key(frame: Shape, psf: Array, *rest: Any) -> tuple[Any, ...]:
    return frame, *rest, psf.shape, psf.tobytes()
