"""Which peaks are points: the narrowest of those that agree on a shape.

Cosmic rays and noise agree with nothing, and galaxies and clumps are wider. The shape may drift over
the field. A shape is the matrix logarithm of a peak's scale, so differences are shares of its width.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .peaks import Peak

_ALIKE = 0.04  # How far true points differ, beyond their noise.
VAGUE = 0.12  # A peak whose width is less certain than this says nothing.
_QUORUM = 0.35  # A narrower group wins if it has this share of the largest one's support.
_COUNTS = (8, 24)  # The points needed for a shape that drifts linearly, and quadratically.
_STIFFNESS = 10  # The precision of the prior on each term of a drift.
_LEAST_DRIFT = 0.08  # From end to end. Less is not worth a slower blur.
_COMPANY = 1.2  # The support of a peak that has a like.


@dataclass(frozen=True)
class Locus:
    """The shape that the points agree on, and how it drifts over the field.

    `members` index the peaks that are points. Places run from -1 to 1 across the frame, along y and x.
    """

    members: Array
    scatter: float  # Of their shapes about the drift, beyond noise.
    drift: float
    _coefficients: Array
    _limits: Array

    def scale_at(self, place: Array) -> Array:
        """The square root of a point's covariance there."""
        shape = np.tensordot(_powers(place[None], len(self._coefficients))[0], self._coefficients, 1)
        values, vectors = np.linalg.eigh(np.clip(shape, *self._limits))
        return np.asarray((vectors * np.exp(values)) @ vectors.T)


def locus_of(peaks: list[Peak], places: Array) -> Locus | None:
    """Find the narrowest group of peaks that agree on a shape. Returns None if there is none."""
    errors = np.array([peak.error for peak in peaks])
    if not (errors < VAGUE).any():
        return None
    values, vectors = np.linalg.eigh([peak.covariance for peak in peaks])
    shapes = np.einsum("nij,nj,nkj->nik", vectors, np.log(values) / 2, vectors)
    variances = np.where(errors < VAGUE, _ALIKE**2 + errors**2, np.inf)
    seed = _seed(shapes, errors)
    expected = shapes[seed]
    doubt = errors[seed] ** 2
    for _ in range(10):
        members = np.flatnonzero((_apart(shapes, expected) < 5 * (variances + doubt)) & (errors < VAGUE))
        if not len(members):
            return None
        coefficients = _drift(shapes[members], places[members], variances[members])
        expected = np.tensordot(_powers(places, len(coefficients)), coefficients, 1)
        doubt = 0
    sizes = expected[members]
    drift = float(np.ptp(sizes, axis=0).max())
    sure = members[errors[members] <= np.median(errors[members])]
    scatter = np.median(_apart(shapes, expected)[sure] - errors[sure] ** 2)
    if drift < _LEAST_DRIFT:
        coefficients = np.average(shapes[members], 0, 1 / variances[members])[None]
        drift = 0.0
    limits = np.array([sizes.min(0) - drift / 5, sizes.max(0) + drift / 5])
    return Locus(members, float(np.sqrt(max(scatter, 0))), drift, coefficients, limits)


def _apart(shapes: Array, others: Array) -> Array:
    """The squared difference, as a mean over the principal axes."""
    return np.asarray(np.square(shapes - others).sum((-2, -1)) / shapes.shape[-1])


def _seed(shapes: Array, errors: Array) -> int:
    """Pick the peak that a group is grown from: the narrowest one that enough others agree with."""
    trust = (errors < VAGUE) / (1 + (errors / _ALIKE) ** 2)
    spread = 2 * _ALIKE**2 + errors[:, None] ** 2 + errors**2
    support = (np.exp(-_apart(shapes[:, None], shapes) / (2 * spread)) @ trust) * (errors < VAGUE)
    if support.max() < _COMPANY:
        return int(errors.argmin())
    sizes = np.trace(shapes, axis1=1, axis2=2) / shapes.shape[-1] + errors
    return int(np.where(support >= max(_QUORUM * support.max(), _COMPANY), sizes, np.inf).argmin())


def _powers(places: Array, count: int) -> Array:
    y, x = places.T
    return np.array([np.ones(len(y)), y, x, y * y, x * x, y * x][:count]).T


def _drift(shapes: Array, places: Array, variances: Array) -> Array:
    """The coefficients of the lowest polynomial that a higher one does not clearly beat."""
    flat = shapes.reshape(len(shapes), -1)
    scale = variances[:, None] ** -0.5
    best = np.average(flat, 0, 1 / variances)[None]
    least = np.inf
    for count, needed in zip((1, 3, 6), (0, *_COUNTS), strict=True):
        if len(shapes) < max(needed, 2):
            break
        design = _powers(places, count) * scale
        normal = design.T @ design + np.diag([0] + [_STIFFNESS] * (count - 1))
        coefficients = np.linalg.solve(normal, design.T @ (flat * scale))
        squares = np.square(flat * scale - design @ coefficients).sum()
        if squares * (1 + 3 * (count - len(best)) / (len(shapes) - count)) < least:
            best = coefficients
            least = squares
    return best.reshape(-1, *shapes.shape[1:])
