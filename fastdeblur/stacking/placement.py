"""Where an exposure lies on the reference's pixels."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from ..arrays import Array, Shape
from ..kernels.warp import warp

SIDE = 32  # Of the blocks for whose centres a placement is computed. It is linear between them.


def block_centres(shape: Shape, side: int = SIDE) -> Array:
    """The centres of the blocks of a frame, as (2, y, x). There are at least two along each axis."""
    counts = [max(math.ceil(n / side), 2) for n in shape]
    return np.asarray(np.indices(counts) * side + (side - 1) / 2)


def rotation(angle: float) -> Array:
    """The matrix that turns (y, x) by so many radians, from x towards y."""
    return np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


def translation(shift: Array) -> Array:
    """The projective map that moves (y, x, 1) by this shift."""
    return np.array([[1, 0, shift[0]], [0, 1, shift[1]], [0, 0, 1.0]])


@dataclass(frozen=True)
class Placement:
    """The reference's pixel p, as (y, x), lies at ``(matrix @ p + offset) / (1 + tilt @ p)`` in the exposure.

    A `distortion` is added to that. It is given at the `block_centres` of the reference.
    """

    matrix: Array
    offset: Array
    distortion: Array | None = None
    tilt: Array = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def turned(cls, angle: float, shape: Shape, other: Shape) -> "Placement":
        """A rotation that puts the middle of a reference of this `shape` on that of an exposure of the
        `other` shape.
        """
        matrix = rotation(angle)
        return cls(matrix, _middle(other) - matrix @ _middle(shape))

    @classmethod
    def through(cls, places: Array, shape: Shape) -> "Placement":
        """The one that puts the `block_centres` of a reference of this `shape` at these places."""
        centres = block_centres(shape).reshape(2, -1)
        terms = np.vstack([centres, np.ones(centres.shape[1])])
        fitted = np.linalg.lstsq(terms.T, places.reshape(2, -1).T, rcond=None)[0].T
        return cls(fitted[:, :2], fitted[:, 2], places - (fitted @ terms).reshape(places.shape))

    @property
    def angle(self) -> float:
        """The rotation, in radians."""
        return math.atan2(self.matrix[0, 1] - self.matrix[1, 0], self.matrix[0, 0] + self.matrix[1, 1])

    def shift(self, shape: Shape, other: Shape) -> Array:
        """How far the middle of the reference lies from the middle of the exposure."""
        return np.asarray(replace(self, distortion=None).places(_middle(shape)) - _middle(other))

    def after(self, change: Array) -> "Placement":
        """This placement, after the reference's pixels have been moved by a projective map of (y, x, 1)."""
        whole = np.block([[self.matrix, self.offset[:, None]], [self.tilt, 1]]) @ change
        whole /= whole[2, 2]
        return Placement(whole[:2, :2], whole[:2, 2], self.distortion, whole[2, :2])

    def between(self, own: Array, other: Array) -> "Placement":
        """This placement for planes whose pixels lie so far from the reference's and the exposure's."""
        moved = self.after(translation(own))
        return replace(moved, matrix=moved.matrix - np.outer(other, moved.tilt), offset=moved.offset - other)

    def places(self, pixels: Array) -> Array:
        """Where these pixels of the reference lie. The first axis of both is (y, x)."""
        places = np.tensordot(self.matrix, pixels, 1) + self.offset.reshape(2, *[1] * (pixels.ndim - 1))
        places /= 1 + np.tensordot(self.tilt, pixels, 1)
        if self.distortion is not None:
            blocks = (pixels + 0.5) / SIDE - 0.5
            places += [
                scipy.ndimage.map_coordinates(one, blocks, order=1, mode="nearest") for one in self.distortion
            ]
        return np.asarray(places)

    def sampled(
        self, planes: Array, shape: Shape, corners: Array, binning: int, undershoot: float = math.inf
    ) -> Array:
        """Windows of the reference's grid, filled from an exposure's `planes`, or NaN beyond those.

        Each window has this `shape`, and a row of `corners` for its first pixel. It takes the plane of its
        own number, or the only one. The planes, the shape and the corners are all binned by `binning`.
        `undershoot` is as for `kernels.warp`.
        """
        centres = block_centres(shape)[:, None]
        corners = np.transpose(corners)[:, :, None, None]
        middle = (binning - 1) / 2
        places = (self.places((centres + corners) * binning + middle) - middle) / binning
        out = np.empty((corners.shape[1], *shape), np.float32)
        warp(planes, np.ascontiguousarray(places - centres, np.float32), SIDE, np.float32(undershoot), out)
        return out

    def applied(self, planes: Array, shape: Shape, binning: int, undershoot: float = math.inf) -> Array:
        """The `planes` on the whole of the reference's grid, which has this `shape` once it is binned."""
        return self.sampled(planes, shape, np.zeros((len(planes), 2)), binning, undershoot)


def _middle(shape: Shape) -> Array:
    return (np.array(shape) - 1) / 2
