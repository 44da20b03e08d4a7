"""Total variation's kernels: gradient, divergence, isotropic shrinkage and Chambolle's loop."""

import numpy as np
from numba import prange

from .jit import ONE, TINY, ZERO, Array, Real, band, kernel, piece
from .rows import Steps, copy, divergence_row, gradient_row, norm_row

CHAMBOLLE_STEP = 0.248  # In 2D, just under the limit of 2 / |grad|^2.


@kernel
def gradient(u: Array, h: Steps, out: Array, parts: int) -> None:
    components, nz, ny, nx = out.shape
    for part in prange(parts):
        g = np.empty((components, nx), u.dtype)
        for row in range(*band(part, parts, nz * ny)):
            gradient_row(u, row // ny, row % ny, h, g)
            for c in range(components):
                copy(g[c], out[c, row // ny, row % ny])


@kernel
def divergence(p: Array, h: Steps, out: Array, parts: int) -> None:
    nz, ny, _ = out.shape
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            divergence_row(p, row // ny, row % ny, h, out[row // ny, row % ny])


@piece
def _shrink_row(s: Array, z: int, y: int, threshold: Real, g: Array, scale: Array, out: Array) -> None:
    """Shorten each pixel's vector by `threshold`, which is isotropic shrinkage."""
    for c in range(s.shape[0]):
        copy(s[c, z, y], g[c])
    norm_row(g, scale)
    for j in range(scale.size):
        scale[j] = max(scale[j] - threshold, ZERO) / (scale[j] + TINY)
    for c in range(s.shape[0]):
        component = g[c]
        result = out[c, z, y]
        for j in range(scale.size):
            result[j] = component[j] * scale[j]


@kernel
def shrink(s: Array, threshold: Real, out: Array, parts: int) -> None:
    components, nz, ny, nx = s.shape
    for part in prange(parts):
        g = np.empty((components, nx), s.dtype)
        scale = np.empty(nx, s.dtype)
        for row in range(*band(part, parts, nz * ny)):
            _shrink_row(s, row // ny, row % ny, threshold, g, scale, out)


@piece
def _denoised_row(f: Array, weight: Real, p: Array, z: int, y: int, h: Steps, out: Array) -> None:
    """``out = f + weight div p``."""
    noisy = f[z, y]
    result = out[z, y]
    divergence_row(p, z, y, h, result)
    for j in range(result.size):
        result[j] = noisy[j] + weight * result[j]


@piece
def _chambolle_row(p: Array, z: int, y: int, g: Array, step: Real, scale: Array) -> None:
    """``p = (p + step g) / (1 + step |g|)``."""
    norm_row(g, scale)
    for j in range(scale.size):
        scale[j] = ONE / (ONE + step * scale[j])
    for c in range(p.shape[0]):
        dual = p[c, z, y]
        component = g[c]
        for j in range(scale.size):
            dual[j] = (dual[j] + step * component[j]) * scale[j]


@kernel
def chambolle(f: Array, weight: Real, steps: int, h: Steps, p: Array, out: Array, parts: int) -> None:
    """Denoise `f` under TV, by so many `steps` of Chambolle's projection from the dual field `p`."""
    components, nz, ny, nx = p.shape
    step = f.dtype.type(CHAMBOLLE_STEP * 2 / max(2.0, h.z**2 + h.y**2 + h.x**2) / weight)
    for done in range(steps + 1):
        for part in prange(parts):
            for row in range(*band(part, parts, nz * ny)):
                _denoised_row(f, weight, p, row // ny, row % ny, h, out)
        if done < steps:
            for part in prange(parts):
                g = np.empty((components, nx), f.dtype)
                scale = np.empty(nx, f.dtype)
                for row in range(*band(part, parts, nz * ny)):
                    gradient_row(out, row // ny, row % ny, h, g)
                    _chambolle_row(p, row // ny, row % ny, g, step, scale)
