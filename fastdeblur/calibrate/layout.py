"""Which axes of an array are blurred, which hold channels, and which just list frames."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import cast

import numpy as np

from ..arrays import Array, Index, Shape


def checked_channel_axis(axis: int | None, shape: Shape) -> int | None:
    ndim = len(shape)
    if axis is not None and not (isinstance(axis, Integral) and -ndim <= int(axis) < ndim):
        raise ValueError(f"channel_axis must be an axis, from {-ndim} to {ndim - 1}, not {axis!r}")
    return None if axis is None else int(axis) % ndim


@dataclass
class Layout:
    """The roles of an array's axes.

    `frame` is the shape of one frame, without its axes of length 1. `flat` lists the PSF's axes that fall on
    those.
    """

    shape: Shape
    channel_axis: int | None
    under_psf: Shape  # The image's axes that the PSF's line up with.
    colour: bool = False  # Whether the channels are the bands of a colour image.
    time_axis: int | None = None  # The axis along which frames follow one another, if there are several.

    @classmethod
    def of(cls, shape: Shape, rank: int, channel_axis: int | None) -> "Layout":
        """Lay out a bare array.

        The PSF's `rank` axes line up with its last ones, leaving aside `channel_axis`.
        """
        axes = [axis for axis in range(len(shape)) if axis != channel_axis]
        if rank > len(axes):
            raise ValueError(f"a PSF with {rank} axes has too many for an image of shape {shape}")
        spare = [axis for axis in axes if shape[axis] == 1][: len(axes) - rank]
        under_psf = tuple(axis for axis in axes if axis not in spare)[-rank:]
        colour = channel_axis == len(shape) - 1 > 1 and shape[-1] == 3
        time_axis = next((axis for axis in axes if axis not in under_psf and shape[axis] > 1), None)
        if channel_axis is None and rank == 2 and len(shape) == 3 and shape[2] in (3, 4) and shape[0] > 4:
            remedy = "pass channel_axis=-1, or a fastdeblur.files.Image that names its axes"
            raise ValueError(f"an image of shape {shape} looks like colour, which a blur would mix: {remedy}")
        return cls(shape, channel_axis, under_psf, colour, time_axis)

    def __post_init__(self) -> None:
        self.channels = 1 if self.channel_axis is None else self.shape[self.channel_axis]
        self._others = [axis for axis in range(len(self.shape)) if axis != self.channel_axis]
        self.axes = tuple(axis for axis in self.under_psf if self.shape[axis] > 1)
        self.flat = tuple(i for i, axis in enumerate(self.under_psf) if self.shape[axis] == 1)
        self.frame = tuple(self.shape[axis] for axis in self.axes)
        self.frames_a_channel = math.prod(self.shape) // math.prod(self.frame) // self.channels
        if not self.axes:
            image = f"an image of shape {self.shape}"
            raise ValueError(f"{image} has one pixel under the PSF: there is nothing to deblur")

    def indices(self, channel: int) -> Iterator[Index]:
        """An index into the image for each frame of one channel."""
        listed = [axis for axis in self._others if axis not in self.axes]
        for position in np.ndindex(*(self.shape[axis] for axis in listed)):
            at = dict(zip([self.channel_axis, *listed], [channel, *position], strict=True))
            yield tuple(at.get(axis, slice(None)) for axis in range(len(self.shape)))

    def neighbours(self, index: Index, count: int) -> tuple[list[Index], list[Index]]:
        """The indices of up to so many frames before this one, and after it. The nearest come first."""
        axis = self.time_axis
        if axis is None:
            return [], []
        now = cast(int, index[axis])
        before = range(now - 1, max(now - count, 0) - 1, -1)
        after = range(now + 1, min(now + count + 1, self.shape[axis]))

        def at(time: int) -> Index:
            return *index[:axis], time, *index[axis + 1 :]

        return list(map(at, before)), list(map(at, after))

    def frame_spacing(self, spacing: tuple[float, ...] | None) -> tuple[float, ...] | None:
        """Pick the pixel's sizes along a frame's axes from those that the user gave."""
        if spacing is None:
            return None
        for axes in (self._others, self.under_psf, self.axes, range(len(self.shape))):
            if len(spacing) == len(axes):
                return tuple(spacing[axes.index(axis)] for axis in self.axes)
        each = f"each of the {len(self.under_psf)} blurred axes"
        raise ValueError(f"spacing must have one number for {each}, not {spacing}")

    def spread(self, name: str, values: Array) -> Array:
        """A mask or a map as a view of the image's shape. It may leave out the channel axis."""
        if self.channel_axis is not None and values.shape == tuple(self.shape[axis] for axis in self._others):
            values = np.expand_dims(values, self.channel_axis)
        try:
            return np.broadcast_to(values, self.shape)
        except ValueError:
            raise ValueError(
                f"{name} of shape {values.shape} does not fit an image of {self.shape}"
            ) from None
