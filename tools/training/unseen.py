"""Kinds of scene that are kept out of training, to report on."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from .drawing import Array, Shape, clouds, deposit, field, scattered, spread


def foam(rng: Generator, shape: Shape) -> Array:
    """Cells that fill space, with straight, bright walls: an epithelium."""
    seeds = scattered(rng, shape, 1e-3, 6e-3)
    distances, nearest = KDTree(seeds).query(np.indices(shape).reshape(len(shape), -1).T, 2)
    walls = np.exp(-np.square((distances[:, 1] - distances[:, 0]) / rng.uniform(1.2, 2.5)))
    return (walls + rng.uniform(0, 0.5) * rng.random(len(seeds))[nearest[:, 0]]).reshape(shape)


def dendrites(rng: Generator, shape: Shape) -> Array:
    """Trees whose branches thin as they fork: neurons and vessels."""
    tips = [(start, rng.normal(size=len(shape))) for start in scattered(rng, shape, 1e-4, 3e-4)]
    scene = np.zeros(shape)
    for width in (1.8, 1.3, 0.9, 0.6, 0.3):
        paths = []
        for start, way in tips:
            ways = way / np.linalg.norm(way) + np.cumsum(
                rng.normal(0, 0.06, (int(20 + 25 * width), len(shape))), 0
            )
            paths.append(start + np.cumsum(0.5 * ways / np.linalg.norm(ways, axis=1, keepdims=True), 0))
        scene += gaussian_filter(deposit(shape, np.concatenate(paths), 0.3 + width**2), width)
        tips = [
            (path[-1], path[-1] - path[-3] + rng.normal(0, 0.6, len(shape)))
            for path in paths
            for _ in range(2)
        ]
    return scene


def speckle(rng: Generator, shape: Shape) -> Array:
    """Coherent light, scattered."""
    highest = 1 / spread(rng, 8, 24)
    return sum(field(rng, shape, lambda k: 1.0 * (k < highest)) ** 2 for _ in range(2))


def targets(rng: Generator, shape: Shape) -> Array:
    """Spokes, spirals and rings that grow finer: test targets, diatoms and shells."""
    offsets = [axis - n * rng.uniform(0.3, 0.7) for axis, n in zip(np.indices(shape), shape, strict=True)]
    r = np.sqrt(sum(axis**2 for axis in offsets))
    angle = np.arctan2(*offsets[-2:])
    spokes, fineness = ((rng.integers(12, 40), 0), (0, 1), (rng.integers(3, 12), 0.5))[rng.integers(3)]
    waves = np.cos(spokes * angle + fineness * r * r / max(shape) * rng.uniform(0.6, 1.4))
    return gaussian_filter(1.1 + np.tanh(waves * rng.choice([1, 4])), 0.5) * np.exp(
        0.2 * clouds(rng, shape, 12)
    )


KINDS = (foam, dendrites, speckle, targets)
