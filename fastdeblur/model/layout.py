"""Which axes of an array are blurred, which hold channels, and which just list frames."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from .checks import checked_psf, numeric
from .findings import Finding

Index = tuple[Any, ...]


class Layout:
    """The PSF's axes line up with the image's last ones, leaving aside `channel_axis`, unless
    a file has said which axes are `blurred`.

    Axes of length 1 change nothing: they are dropped, and the PSF is summed along them.
    """

    def __init__(
        self, shape: Shape, psf: Any, channel_axis: int | None, blurred: Shape | None = None
    ) -> None:
        self.shape, ndim = shape, len(shape)
        if channel_axis is not None and not (
            isinstance(channel_axis, Integral) and -ndim <= channel_axis < ndim
        ):
            raise ValueError(
                f"channel_axis must be an axis of the image, from {-ndim} to {ndim - 1}, not {channel_axis!r}"
            )
        self.channel_axis = None if channel_axis is None else channel_axis % ndim
        self.channels = 1 if self.channel_axis is None else shape[self.channel_axis]
        self._others = axes = [axis for axis in range(ndim) if axis != self.channel_axis]

        listed = self._one_a_channel(psf)
        checked = [checked_psf(one) for one in listed]
        self.notes = [note for _, notes in checked for note in notes]
        given = [self._without_spare_axes(numeric("psf", one).shape, len(axes)) for one in listed]
        if len({len(kept) for kept in given}) > 1:
            raise ValueError("the channels' PSFs must all have the same number of axes")
        rank = len(given[0])
        spare = [axis for axis in axes if shape[axis] == 1][: len(axes) - rank]
        self._under_psf = list(blurred or [axis for axis in axes if axis not in spare])[-rank:]
        self.axes = tuple(axis for axis in self._under_psf if shape[axis] > 1)
        self.frame = tuple(shape[axis] for axis in self.axes)
        if not self.axes:
            raise ValueError(
                f"an image of shape {shape} has one pixel under the PSF: there is nothing to deblur"
            )
        flat = tuple(i for i, axis in enumerate(self._under_psf) if shape[axis] == 1)
        psfs = [
            one.reshape([one.shape[a] for a in kept]) for (one, _), kept in zip(checked, given, strict=True)
        ]
        psfs = [one.sum(flat) if flat else one for one in psfs]
        self.psfs = psfs * (self.channels // len(psfs))
        if (
            channel_axis is None
            and not blurred
            and ndim == 3
            and rank == 2
            and shape[2] in (3, 4)
            and shape[0] > 4
        ):
            evidence = f"an image of shape {shape} looks like colour"
            self.notes.append(Finding("looks-like-colour", evidence, "if so, pass channel_axis=-1"))

    def _one_a_channel(self, psf: Any) -> list[Any]:
        if self.channel_axis is None:
            return [psf]
        rank = len(self._others)
        if isinstance(psf, list | tuple) and psf and np.ndim(psf[0]) >= min(rank, 2):
            psfs = list(psf)
        elif (array := numeric("psf", psf)).ndim > rank:
            along = self.channel_axis if array.shape[self.channel_axis] == self.channels else 0
            psfs = list(np.moveaxis(array, along, 0))
        else:
            return [array]
        if len(psfs) not in (1, self.channels):
            raise ValueError(
                f"psf holds {len(psfs)} PSFs for {self.channels} channels: give one, or one a channel"
            )
        return psfs

    def _without_spare_axes(self, shape: Shape, most: int) -> list[int]:
        """The axes of a PSF to keep: a single plane is a 2D PSF, wherever it came from."""
        kept = list(range(len(shape)))
        while len(kept) > 2 and shape[kept[0]] == 1:
            kept.pop(0)
        for axis in [axis for axis in kept if shape[axis] == 1][: max(len(kept) - min(most, 3), 0)]:
            kept.remove(axis)
        if len(kept) > min(most, 3):
            raise ValueError(
                f"psf of shape {shape} has too many axes for an image of shape {self.shape}: "
                f"it can have up to {min(most, 3)}; for a single plane, pass the PSF's focal plane"
            )
        return kept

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
