"""IADMNDA as one would first write it: the paper's iteration in plain NumPy."""

import numpy as np
from common import Array


def iadmnda(
    f: Array, psf: Array, weight: float, alpha: float, delta: float, tol: float = 2e-4, max_iter: int = 200
) -> Array:
    """Periodic borders and u_min = 1, in 2D."""
    grid = np.zeros(f.shape)
    grid[: psf.shape[0], : psf.shape[1]] = psf
    otf = np.fft.rfft2(np.roll(grid, [-(n // 2) for n in psf.shape], (0, 1)))
    laplacian = (
        4 * np.sin(np.pi * np.fft.fftfreq(f.shape[0]))[:, None] ** 2
        + 4 * np.sin(np.pi * np.fft.rfftfreq(f.shape[1])) ** 2
    )

    def filtered(u: Array, response: Array) -> Array:
        return np.fft.irfft2(response * np.fft.rfft2(u), f.shape)

    def grad(u: Array) -> Array:
        return np.stack([np.roll(u, -1, axis) - u for axis in (0, 1)])

    u = np.maximum(f, 1)
    v = filtered(u, otf)
    g = grad(u)
    d = g
    p = np.zeros_like(g)
    for _ in range(max_iter):
        q = alpha * (d - g) + p
        slope = filtered(1 - f / v, otf.conj()) + sum(q[axis] - np.roll(q[axis], 1, axis) for axis in (0, 1))
        last = u
        u = np.maximum(u - filtered(slope, 1 / (delta * np.abs(otf) ** 2 + alpha * laplacian)), 1)
        g = grad(u)
        s = g - p / alpha
        d = s * (1 - weight / alpha / np.maximum(np.sqrt(s[0] ** 2 + s[1] ** 2), weight / alpha))
        p = p + alpha * (d - g)
        old = v
        v = filtered(u, otf)
        delta = np.sum((f / old - f / v) * (v - old)) / np.sum((v - old) ** 2)
        if np.sum((u - last) ** 2) <= tol**2 * np.sum(last**2):
            break
    return u
