"""Test data: blur and photon noise, and the paper's measure of a result."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array
from .model.checks import checked_psf, numeric


def simulate(
    scene: ArrayLike, psf: ArrayLike, *, peak: float | None = None, boundary: str = "periodic", seed: int = 0
) -> tuple[Array, Array]:
    """Blur a scene and add Poisson noise.

    Parameters
    ----------
    scene
        Not negative; in photons, unless `peak` scales its maximum to that many.
    psf
        With as many axes as `scene`, and its origin at ``n // 2``.
    boundary
        ``"periodic"`` wraps round, as in the paper. ``"open"`` keeps only the pixels whose light all
        comes from the scene, so both results are smaller than it.

    Returns
    -------
    truth, counts
        float64 arrays of one shape.
    """
    from scipy.signal import fftconvolve

    truth, kernel = numeric("scene", scene).astype(float), checked_psf(psf)[0]
    if not (np.isfinite(truth).all() and truth.min() >= 0 and truth.ndim == kernel.ndim):
        raise ValueError("scene must be finite, not negative, and have as many axes as psf")
    if boundary not in ("open", "periodic"):
        raise ValueError(f"boundary must be 'open' or 'periodic', not {boundary!r}")
    if peak is not None:
        truth = truth * peak / (truth.max() or 1)
    rims = [((m - 1) // 2, m // 2) for m in kernel.shape]
    if boundary == "periodic":
        lit = np.pad(truth, rims, "wrap")
    elif any(m > n for m, n in zip(kernel.shape, truth.shape, strict=True)):
        raise ValueError("with open borders, scene must be at least as large as psf")
    else:
        lit, truth = truth, truth[tuple(slice(a, n - b) for (a, b), n in zip(rims, truth.shape, strict=True))]
    mean = np.maximum(fftconvolve(lit, kernel, "valid"), 0)
    return truth, np.random.default_rng(seed).poisson(mean).astype(float)


def snr(truth: ArrayLike, image: ArrayLike) -> float:
    """The paper's signal-to-noise ratio in dB: ``10 log10(var(truth) / mean squared error)``."""
    truth = np.asarray(truth, float)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(truth.var() / np.mean((truth - np.asarray(image)) ** 2)))
