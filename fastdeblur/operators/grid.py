"""The grid that a frame is solved on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Array, Shape, Window, ceil_div, odd, round_up


def fast_length(least: int, multiple: int = 1) -> int:
    """The length from `least` up on which an iteration costs least.

    FFTW's estimated plans run about twice as fast on a few lengths as on other smooth ones, which
    is worth a sixth more pixels.
    """
    costs = {}
    for odd_part in (1, 3, 5, 7, 9, 15, 21, 25, 27, 35, 45, 75, 135):
        power_of_two = 2 ** (ceil_div(least, odd_part) - 1).bit_length()
        n = odd_part * max(power_of_two, multiple)
        quick = odd_part in (1, 5) or (odd_part in (3, 9, 15, 25) and n <= 400 and n % 16 == 0 and n != 288)
        costs[n] = n * (1 if quick else 7 / 6)
    return min(costs, key=costs.__getitem__)


@dataclass(frozen=True)
class Grid:
    """A (z, y, x) grid, and the window in it that the camera saw."""

    shape: Shape
    window: Window
    periodic: bool

    @classmethod
    def around(
        cls, frame: Shape, psf: Shape, periodic: bool, spectral: bool, margin: float | Shape = 1
    ) -> Self:
        """With open borders, add every pixel whose light reaches the frame, and round up for speed.

        `margin` is the share of those pixels to add, from a half up. Light from inside the frame still
        lands exactly, but a margin pixel's farthest wings wrap round, and stand in for another's. Or it
        is their number along each axis, for a PSF that needs no transform along z.
        """
        frame = (1, 1, *frame)[-3:]
        psf = (1, 1, *psf)[-3:]
        shape = []
        window = []
        for axis, (n, m) in enumerate(zip(frame, psf, strict=True)):
            size = n
            start = 0
            if not periodic and n > 1:
                multiple = 8 if axis == 2 else 1  # Rows of whole vectors.
                if isinstance(margin, tuple):
                    least = max(n + margin[axis], odd(m))
                    size = fast_length(least, 4) if axis else least
                else:
                    least = max(n + int(margin * (m // 2 * 2)) + 2, m) if margin < 1 else n + m - 1
                    size = fast_length(least, multiple) if spectral else round_up(least, multiple)
                start = (size - n) // 2 if margin != 1 else (m - 1) // 2 + (size - least) // 2
            shape.append(size)
            window.append(slice(start, start + n))
        return cls(tuple(shape), tuple(window), periodic)

    @cached_property
    def ends(self) -> Array:
        """The window as kernels take it: a start and a stop for each axis."""
        return np.array([(side.start, side.stop) for side in self.window], np.int64)

    def margins(self) -> list[Window]:
        """Windows that together cover all of the grid but the frame."""
        return [
            (*self.window[:axis], beyond)
            for axis, side in enumerate(self.window)
            for beyond in (slice(side.start), slice(side.stop, None))
        ]

    @property
    def components(self) -> int:
        """How many components a gradient has."""
        return 3 if self.shape[0] > 1 else 2
