"""The shear of a light-sheet stack that has not been deskewed: each plane lies to the side of the last."""

import numpy as np

from ..arrays import Array

_SIDE, _PLANES = 256, 64  # Of the part that is looked at.


def shear_of(stack: Array) -> Array:
    """How far fine detail moves from one plane to the next, in pixels along y and x."""
    limits = zip(stack.shape, (_PLANES, _SIDE, _SIDE), strict=True)
    part = stack[tuple(slice(max(n - m, 0) // 2, (n + m) // 2) for n, m in limits)]
    part = np.nan_to_num(part - np.nanmedian(part)) * np.outer(*map(np.hanning, part.shape[1:]))
    waves = np.fft.fft2(part)
    down, across = np.meshgrid(*map(np.fft.fftfreq, part.shape[1:]), indexing="ij")
    fine = (squares := down**2 + across**2) * np.exp(-squares / 0.05)
    cross = (waves[1:] * waves[:-1].conj()).sum(0) * fine
    likeness = np.fft.ifft2(cross).real
    whole = np.unravel_index(likeness.argmax(), likeness.shape)
    shear = np.array([(at + n // 2) % n - n // 2 for at, n in zip(whole, likeness.shape, strict=True)], float)
    # What is left is a tilt of the phase.
    tilts, weights = 2 * np.pi * np.c_[down.ravel(), across.ravel()], np.abs(cross).ravel()
    phases = np.angle(cross.ravel() * np.exp(1j * tilts @ shear))
    return shear - np.linalg.lstsq(tilts * weights[:, None], phases * weights, rcond=None)[0]


def sheared(stack: Array, shear: Array) -> Array:
    """Each plane moved by `shear` for each plane from the middle one, wrapping round. NaN stays NaN."""
    from scipy.ndimage import shift

    out, unknown = np.empty_like(stack), np.isnan(stack)
    for number, plane in enumerate(np.nan_to_num(stack, nan=float(np.nanmedian(stack)))):
        move = shear * (number - len(stack) // 2)
        out[number] = shift(plane, move, order=5, mode="grid-wrap")
        out[number, np.roll(unknown[number], np.round(move).astype(int), (0, 1))] = np.nan
    return out
