"""What the simulated scenes are drawn with. Every scene wraps round, in 2D or in 3D."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.fft as sf
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]


def spread(rng: Generator, low: float, high: float, size: Any = None) -> Any:
    """Evenly in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def rotation(rng: Generator, rank: int) -> Array:
    """Any rotation; or now and then none, since things that are made lie along the pixels."""
    return np.eye(rank) if rng.random() < 0.15 else np.linalg.qr(rng.normal(size=(rank, rank)))[0]


def frequencies(shape: Shape, matrix: Array | None = None) -> Array:
    """The length of each frequency of a real transform, after `matrix`."""
    axes = np.ix_(*map(sf.fftfreq, shape[:-1]), sf.rfftfreq(shape[-1]))
    rows = np.eye(len(shape)) if matrix is None else matrix
    return np.sqrt(
        sum(np.square(sum(np.float32(m * k) for m, k in zip(row, axes, strict=True))) for row in rows)
    )


def field(rng: Generator, shape: Shape, amplitude: Callable[[Array], Array], squash: float = 1.0) -> Array:
    """A Gaussian random field of variance 1, with this amplitude at each frequency."""
    matrix = np.diag([1.0] * (len(shape) - 1) + [squash]) @ rotation(rng, len(shape))
    k = frequencies(shape, matrix)
    waves = rng.standard_normal((*k.shape, 2), np.float32).view(np.complex64)[..., 0] * amplitude(k + 1e-4)
    waves.flat[0] = 0
    values = sf.irfftn(waves.astype(np.complex64), shape)
    return np.asarray(values / (values.std() + 1e-30))


def clouds(rng: Generator, shape: Shape, scale: float, squash: float = 1.0) -> Array:
    scale = min(scale, max(shape) / 8)
    return field(rng, shape, lambda k: np.exp(-np.minimum(2 * (np.pi * scale * k) ** 2, 40)), squash)


def fractal(rng: Generator, shape: Shape) -> Array:
    """Detail at every scale between two limits."""
    slope = rng.uniform(0.4, 2.0) + (len(shape) - 2) / 2
    outer = spread(rng, 0.004, 0.06)
    inner = rng.choice([0, spread(rng, 0.4, 1.5)])
    squash = rng.choice([1, 1, spread(rng, 1, 5)])
    return field(rng, shape, lambda k: np.hypot(k, outer) ** -slope * np.exp(-20 * (inner * k) ** 2), squash)


def scattered(rng: Generator, shape: Shape, low: float, high: float, most: int = 10**6) -> Array:
    """Places, at a density a pixel that lies between these."""
    count = np.prod(shape[-2:]) * spread(rng, low, high) * (shape[0] / 12 if len(shape) == 3 else 1)
    return rng.uniform(0, shape, (int(np.clip(count, 2, most)), len(shape)))


def deposit(shape: Shape, places: Array, light: Array | float, sharp: bool = False) -> Array:
    """Points between pixels. `sharp` ones have no width of their own, and so have negative neighbours."""
    corner = np.floor(places).astype(int)
    r = (places - corner).T
    if sharp:  # Keys's cubic.
        shares = {-1: -r * (1 - r) ** 2 / 2, 0: 1 + r * r * (1.5 * r - 2.5), 2: -r * r * (1 - r) / 2}
        shares[1] = 1 - sum(shares.values())
    else:
        shares = {0: 1 - r, 1: r}
    indices = []
    weights = []
    for steps in itertools.product(shares, repeat=len(shape)):
        indices.append(np.ravel_multi_index(tuple((corner + steps).T), shape, "wrap"))
        weights.append(light * np.prod([shares[step][axis] for axis, step in enumerate(steps)], axis=0))
    return np.bincount(np.concatenate(indices), np.concatenate(weights), np.prod(shape)).reshape(shape)


def patches(shape: Shape, centres: Array, reaches: Array) -> Iterator[tuple[tuple[slice, ...], list[Array]]]:
    """A box round each centre, and its pixels' offsets along each axis."""
    for centre, reach in zip(centres, reaches, strict=True):
        box = tuple(
            slice(max(int(c - reach), 0), min(int(c + reach) + 2, n))
            for c, n in zip(centre, shape, strict=True)
        )
        yield box, [np.float32(axis - c) for axis, c in zip(np.ogrid[box], centre, strict=True)]


def turned(matrix: Array, offsets: list[Array]) -> list[Array]:
    return [sum(np.float32(m) * d for m, d in zip(row, offsets, strict=True)) for row in matrix]


def edge(inside: Array, width: float) -> Array:
    """A step from 0 to 1 as the distance `inside` a boundary passes 0, softened over `width`."""
    return np.clip(inside + 0.5, 0, 1) if width < 0.25 else 0.5 + 0.5 * np.tanh(inside / (2 * width))


def distance_to_zero(values: Array) -> Array:
    """Signed, in pixels, and good only near it."""
    slope = np.sqrt(
        sum(np.square(np.roll(values, 1, a) - np.roll(values, -1, a)) for a in range(values.ndim))
    )
    return np.asarray(values / np.maximum(slope / 2, 1e-3 * slope.mean() + 1e-30))
