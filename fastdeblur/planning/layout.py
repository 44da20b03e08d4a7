"""Which axes of an array are blurred, which hold channels, and which just list frames."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..model.findings import Finding

Index = tuple[Any, ...]


def checked_channel_axis(axis: Any, shape: Shape) -> int | None:
    ndim = len(shape)
    if axis is not None and not (isinstance(axis, Integral) and -ndim <= int(axis) < ndim):
        raise ValueError(
            f"channel_axis must be an axis of the image, from {-ndim} to {ndim - 1}, not {axis!r}"
        )
    return None if axis is None else int(axis) % ndim


class Layout:
    """The PSF's `rank` axes line up with the image's last ones, leaving aside `channel_axis`, unless
    a file has said which axes are `blurred`.

    Axes of length 1 change nothing: they are dropped, and the PSF is summed along those that are `flat`.
    """

    colour = False  # Whether the channels are the bands of a colour image.

    def __init__(
        self, shape: Shape, rank: int, channel_axis: int | None, blurred: Shape | None = None
    ) -> None:
        self.shape, self.channel_axis = shape, channel_axis
        self.channels = 1 if channel_axis is None else shape[channel_axis]
        self._others = axes = [axis for axis in range(len(shape)) if axis != channel_axis]
        if rank > len(axes):
            raise ValueError(f"a PSF with {rank} axes has too many for an image of shape {shape}")
        spare = [axis for axis in axes if shape[axis] == 1][: len(axes) - rank]
        self._under_psf = list(blurred or [axis for axis in axes if axis not in spare])[-rank:]
        self.axes = tuple(axis for axis in self._under_psf if shape[axis] > 1)
        self.frame = tuple(shape[axis] for axis in self.axes)
        if not self.axes:
            raise ValueError(
                f"an image of shape {shape} has one pixel under the PSF: there is nothing to deblur"
            )
        self.flat = tuple(i for i, axis in enumerate(self._under_psf) if shape[axis] == 1)
        self.findings = []
        unlabelled = channel_axis is None and not blurred
        if unlabelled and rank == 2 and len(shape) == 3 and shape[2] in (3, 4) and shape[0] > 4:
            evidence = f"an image of shape {shape} looks like colour"
            self.findings.append(Finding("looks-like-colour", evidence, "if so, pass channel_axis=-1"))

    def indices(self, channel: int) -> Iterator[Index]:
        """An index into the image for each frame of one channel."""
        listed = [axis for axis in self._others if axis not in self.axes]
        for position in np.ndindex(*(self.shape[axis] for axis in listed)):
            at = dict(zip([self.channel_axis, *listed], [channel, *position], strict=True))
            yield tuple(at.get(axis, slice(None)) for axis in range(len(self.shape)))

    def frame_spacing(self, spacing: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if spacing is None:
            return None
        for axes in (self._others, self._under_psf, self.axes, range(len(self.shape))):
            if len(spacing) == len(axes):
                return tuple(spacing[axes.index(axis)] for axis in self.axes)
        raise ValueError(
            f"spacing must have one number for each of the {len(self._under_psf)} blurred axes, not {spacing}"
        )

    def spread(self, name: str, values: Array) -> Array:
        """A mask or a map as a view of the image's shape. It may leave out the channel axis."""
        if self.channel_axis is not None and values.shape == tuple(self.shape[axis] for axis in self._others):
            values = np.expand_dims(values, self.channel_axis)
        try:
            return np.broadcast_to(values, self.shape)
        except ValueError:
            raise ValueError(
                f"{name} of shape {values.shape} does not fit an image of shape {self.shape}"
            ) from None
