"""Test data: blur and photon noise, and the paper's measure of a result."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .arrays import Array
from .model import checked_psf, numeric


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

    Examples
    --------
    >>> truth, counts = fd.simulate(scene, fd.psf.box(5), peak=100, boundary="open")
    >>> counts.shape
    (92, 92)
    """
    truth = numeric("scene", scene).astype(float)
    kernel = checked_psf(psf)[0]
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
        lit = truth
        truth = truth[tuple(slice(a, n - b) for (a, b), n in zip(rims, truth.shape, strict=True))]
    mean = np.maximum(scipy.signal.fftconvolve(lit, kernel, "valid"), 0)
    return truth, np.random.default_rng(seed).poisson(mean).astype(float)


def snr(truth: ArrayLike, image: ArrayLike) -> float:
    """The paper's signal-to-noise ratio in dB: ``10 log10(var(truth) / mean squared error)``.

    Examples
    --------
    >>> round(fd.snr([0, 20], [1, 19]))
    20
    """
    truth = np.asarray(truth, float)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(truth.var() / np.mean((truth - np.asarray(image)) ** 2)))


def cells(side: int = 400, seed: int = 4) -> Array:
    """A made-up field of cells: bodies with membranes, filaments and bright spots."""
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side]
    bodies = np.zeros((side, side))
    lines = np.zeros((side, side))
    placed = random.uniform((0, 0, 14, 0.6), (side, side, 34, 1.5), (side**2 // 9000, 4))
    for cy, cx, radius, stretch in placed:
        r = np.hypot((y - cy) * stretch, (x - cx) / stretch)
        bodies = np.where(r < radius, random.uniform(0.2, 0.5) + 0.45 * (r > radius - 3), bodies)
    for start in random.uniform(0, side, (side**2 // 7000, 2)):
        angle = random.uniform(0, 7) + np.cumsum(random.normal(0, 0.015, 900))
        path = start + 0.25 * np.cumsum(np.c_[np.sin(angle), np.cos(angle)], axis=0)
        np.add.at(lines, tuple(path.astype(int).T % side), 0.3)
    lines[tuple(random.integers(0, side, (2, side**2 // 1500)))] += 5
    return np.minimum(
        0.02 + scipy.ndimage.gaussian_filter(bodies, 0.6) + scipy.ndimage.gaussian_filter(lines, 0.9), 1.2
    )
