"""The kinds of scene that the default learns from. Each gives light from 0 up, in any unit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, zoom

from .drawing import (
    Array,
    Shape,
    clouds,
    deposit,
    distance_to_zero,
    edge,
    field,
    fractal,
    frequencies,
    patches,
    rotation,
    scattered,
    spread,
    turned,
)


class Scene(NamedTuple):
    """The light of a scene.

    Adding `excess` turns its points, which are shared among pixels, into points of no width.
    """

    light: Array
    excess: Array | float = 0.0


Kind = Callable[[Generator, Shape], Array | Scene]
Shares = dict[Kind, tuple[float, float]]  # How often each kind is drawn, in 2D and in 3D.


def _depth(rng: Generator, shape: Shape) -> Array:
    """The size of a voxel along each axis. Planes are mostly farther apart than pixels."""
    return np.array([spread(rng, 1, 3.5), 1, 1])[-len(shape) :]


def _points(shape: Shape, places: Array, light: Array) -> Scene:
    shared = deposit(shape, places, light)
    return Scene(shared, deposit(shape, places, light, sharp=True) - shared)


def stars(rng: Generator, shape: Shape) -> Scene:
    """Stars from sparse to crowded, with clusters and close doubles, on a nebula or none."""
    places = scattered(rng, shape, 3e-4, rng.choice([4e-3, 1.5e-2, 0.15]))
    if rng.random() < 0.2:
        cluster = rng.uniform(0, shape) + rng.standard_t(3, (3 * len(places), len(shape))) * spread(
            rng, 5, 25
        )
        places = np.r_[places, cluster]
    light = rng.pareto(rng.uniform(0.4, 1.3), len(places)).clip(0, spread(rng, 30, 1e4)) + 1
    if rng.random() < 0.25:
        light = spread(rng, 1, spread(rng, 1.5, 3e3), len(places))
    pairs = int(len(places) * rng.choice([0, 0.05, 0.3]))
    places = np.r_[places, places[:pairs] + rng.normal(0, 2.2, (pairs, len(shape)))]
    found = _points(shape, places, np.r_[light, light[:pairs] * spread(rng, 0.15, 1.2, pairs)])
    if rng.random() < 0.1:  # As tests draw them: each on a pixel.
        found = Scene(deposit(shape, places[: len(light)].round(), light))
    glow = fractal(rng, shape) if rng.random() < 0.3 else clouds(rng, shape, spread(rng, 5, 25))
    return found._replace(light=found.light + rng.choice([0, spread(rng, 0.003, 0.5)]) * np.exp(0.8 * glow))


def puncta(rng: Generator, shape: Shape) -> Array:
    """Small spots of one or two sizes, on a faint glow."""
    scene = rng.uniform(0, 0.03) * np.exp(0.6 * clouds(rng, shape, spread(rng, 4, 15)))
    for _ in range(rng.integers(1, 3)):
        places = scattered(rng, shape, 3e-4, 1.5e-2)
        spots = deposit(shape, places, spread(rng, rng.uniform(0.05, 0.7), 1, len(places)))
        scene = scene + gaussian_filter(
            spots, rng.uniform(0, 1.4) * rng.uniform(0.8, 1.2, len(shape)), mode="wrap"
        )
    return scene


def galaxies(rng: Generator, shape: Shape) -> Scene:
    """Galaxies with Sersic profiles, some with arms or knots, among stars."""
    places = scattered(rng, shape, 3e-4, 6e-3)
    points = _points(shape, places, spread(rng, 0.01, 0.3) * (rng.pareto(0.8, len(places)).clip(0, 300) + 1))
    centres = scattered(rng, shape, 2e-4, 3e-3)
    scene = np.zeros(shape)
    sizes = spread(rng, 0.8, 400 / len(centres) ** 0.5 / spread(rng, 4, 30) + 1, len(centres))
    for size, (box, offsets) in zip(sizes, patches(shape, centres, 12 * sizes + 6), strict=True):
        index = spread(rng, 0.5, 4.5)
        a, b = turned(np.diag([1, spread(rng, 1, 4)]) @ rotation(rng, 2), offsets)
        r = np.sqrt(a * a + b * b + 0.15) / size
        light = np.exp(-(2 * index - 1 / 3) * (r ** (1 / index) - (0.4 / size) ** (1 / index)))
        if size > 4 and rng.random() < 0.4:
            light *= 1 + 0.7 * np.tanh(r) * np.cos(2 * np.arctan2(a, b) + rng.uniform(3, 8) * np.log(r))
        scene[box] += spread(rng, 0.03, 3) * light * np.clip(3 - r / 4, 0, 1)
    knots = np.exp(rng.choice([0, rng.uniform(0, 0.3)]) * clouds(rng, shape, spread(rng, 0.7, 2.5)))
    return points._replace(light=points.light + scene * knots)


def filaments(rng: Generator, shape: Shape) -> Array:
    """Straight or winding, thin or thick, alone or in bundles and meshes."""
    rank = len(shape)
    length = int(spread(rng, 70, 600))
    starts = scattered(rng, shape, 2e-4, 4e-3, most=36_000 // length)
    way = rng.normal(size=(len(starts), 1, rank))
    if rng.random() < 0.25:
        way = rng.choice([0, 0.2]) * way + rotation(rng, rank)[-1]
    bending = rng.choice([0, spread(rng, 0.005, 0.12), spread(rng, 0.015, 0.05)])
    turns = rng.normal(0, bending, (len(starts), length, rank))
    way = (way + np.cumsum(turns, 1)) * np.array([rng.uniform(0.1, 0.6), 1, 1])[-rank:]
    paths = starts[:, None] + np.cumsum(0.5 * way / np.linalg.norm(way, axis=2, keepdims=True), 1)
    if rng.random() < 0.3:
        some = paths[: len(paths) // 2 + 1]
        paths = np.r_[paths, some + rng.normal(0, 3.5, (len(some), 1, rank))]
    light = np.repeat(spread(rng, rng.uniform(0.1, 0.8), 1, len(paths)), length)
    scene = deposit(shape, paths.reshape(-1, rank), light)
    if rng.random() < 0.4:
        scene *= np.exp(rng.uniform(0, 0.5) * clouds(rng, shape, spread(rng, 1, 12)))
    return gaussian_filter(scene, rng.choice([0, 0, spread(rng, 0.4, 1.3)]), mode="wrap")


def bodies(rng: Generator, shape: Shape) -> Array:
    """Nuclei, vesicles, rods and cells: filled, hollow or both."""
    rank = len(shape)
    scale = spread(rng, 2.5, 22)
    depth = _depth(rng, shape)
    centres = scattered(rng, shape, 0.012 / scale**2 + 1e-4, 0.12 / scale**2 + 2e-4, most=160)
    radii = scale * spread(rng, 0.6, 1.6, len(centres))
    long = rng.choice([1.25, 1.25, 1.6, 4])
    fill, shell = ((1, 0), (1, 0), (0, 1), (rng.uniform(0, 0.6), 1))[rng.integers(4)]
    soft = spread(rng, 0.15, 1.3)
    thick = spread(rng, 0.45, 1.2)
    dome = rng.choice([0, 0, 0.5])
    scene = np.zeros(shape, np.float32)
    add = np.add if rng.random() < 0.6 else np.maximum
    for radius, (box, offsets) in zip(radii, patches(shape, centres, radii * 1.25 + 5), strict=True):
        matrix = np.diag(spread(rng, 0.8, long, rank)) @ rotation(rng, rank) * depth
        axes = turned(matrix, offsets)
        r = np.sqrt(sum(a * a for a in axes)) + 1e-3
        slope = np.sqrt(sum(a * a for a in turned(matrix.T, axes))) / r + 1e-3
        inside = (radius - r) / (slope if long > 2 else 1)
        light = fill * edge(inside, soft) * np.clip(1.02 - (r / radius) ** 2, 0.02, 1) ** dome
        light = spread(rng, 0.25, 1) * (light + shell * np.exp(-0.5 * (inside / thick) ** 2))
        add(scene[box], light, out=scene[box])
    grain = rng.uniform(0.03, 0.5) * (rng.random() < (0.8 if fill else 0.3))
    return np.asarray(scene * np.exp(grain * clouds(rng, shape, spread(rng, 0.8, 3.5))))


def membranes(rng: Generator, shape: Shape) -> Array:
    level = clouds(rng, shape, spread(rng, 2.5, 12)) + rng.choice([0, rng.normal(0, 0.6)])
    inside = distance_to_zero(level)
    light = np.exp(-0.5 * np.minimum((inside / spread(rng, 0.45, 1.1)) ** 2, 80))
    light += rng.uniform(-0.1, 0.4) * edge(inside, 0) + 0.1 * (rng.random() < 0.3)
    return np.asarray(light.clip(0) * np.exp(rng.uniform(0, 0.5) * clouds(rng, shape, spread(rng, 3, 15))))


def terrain(rng: Generator, shape: Shape) -> Array:
    """Detail at every scale and no empty sky."""
    values = fractal(rng, shape)
    if rng.random() < 0.2:  # Relief, lit from one side.
        values = gaussian_filter(np.abs(values), 0.7, mode="wrap")
        values = values - np.roll(values, 1, rng.integers(len(shape)))
        values /= values.std()
    return np.exp(
        rng.choice([spread(rng, 0.04, 0.5), rng.uniform(0.1, 0.5), rng.uniform(0.4, 1.1)])
        * values.clip(-5, 5)
    )


def mottle(rng: Generator, shape: Shape) -> Array:
    """Structure of one size: grains, fibres, labyrinths and two phases."""
    middle = 1 / spread(rng, 4, 30)
    squash = rng.choice([1, spread(rng, 1, 8)])
    width = middle * spread(rng, 0.08, 1.5)
    values = field(
        rng, shape, lambda k: np.exp(-np.minimum(((k - middle) / (width + 0.006)) ** 2, 40)), squash
    )
    if (choice := rng.random()) < 0.35:
        return edge(distance_to_zero(values - rng.normal(0, 0.6)), spread(rng, 0.1, 0.8)) + rng.uniform(
            0, 0.4
        )
    return (
        np.maximum(values + rng.uniform(-1, 3), 0) if choice < 0.7 else np.exp(rng.uniform(0.1, 0.7) * values)
    )


def _warped(rng: Generator, shape: Shape) -> list[Array]:
    """Coordinates along axes that are turned, and sometimes bent."""
    axes = turned(rotation(rng, len(shape)), list(np.indices(shape, np.float32, sparse=True)))
    bend = rng.choice([0, spread(rng, 0.3, 6)])
    return [axis + bend * clouds(rng, shape, 16) if bend else axis for axis in axes]


def _patchy(rng: Generator, shape: Shape, light: Array) -> Array:
    if (choice := rng.random()) < 0.3:
        return np.asarray(light * np.exp(rng.uniform(0.1, 0.7) * clouds(rng, shape, spread(rng, 5, 20))))
    if choice < 0.6:
        cover = edge(distance_to_zero(clouds(rng, shape, 14) + 0.3), spread(rng, 0.1, 2))
        return np.asarray(light * cover + (1 - cover) * rng.uniform(0, 1) * light.mean())
    return light


def gratings(rng: Generator, shape: Shape) -> Array:
    """Stripes, meshes and chequers."""
    period = spread(rng, 3.5, 28)
    hard = rng.random() < 0.55
    duty = rng.uniform(0.15, 0.7)
    waves = []
    for axis in _warped(rng, shape)[::-1][: rng.choice([1, 1, 2, len(shape)])]:
        phase = np.abs((axis / period + rng.random()) % 1 - 0.5)
        waves.append(edge((duty / 2 - phase) * period, 0) if hard else np.cos(np.pi * phase) ** 2)
        period *= rng.choice([1, spread(rng, 0.7, 1.5)])
    join = (np.maximum, np.multiply, np.add, lambda a, b: a + b - 2 * a * b)[rng.integers(4)]
    light = waves[0] if len(waves) == 1 else join(waves[0], waves[-1])
    return _patchy(rng, shape, light ** rng.choice([1, 1, 3]) + rng.choice([0, spread(rng, 0.05, 2)]))


def lattices(rng: Generator, shape: Shape) -> Array:
    """Dots on a regular lattice, some of them missing or displaced."""
    rank = len(shape)
    period = spread(rng, 4, 18)
    basis = np.eye(rank)
    basis[-1, -2:] = ((0, 1), (0.5, 0.866), (rng.uniform(0, 0.5), rng.uniform(0.8, 1.6)))[rng.integers(3)]
    reach = int(0.9 * max(shape) / period) + 1
    places = (
        (np.indices((2 * reach,) * rank).reshape(rank, -1).T - reach) @ basis @ rotation(rng, rank) * period
    )
    places += rng.uniform(0.4, 0.6, rank) * shape + rng.normal(
        0, rng.choice([0, 0.08]) * period, places.shape
    )
    places = places[
        ((places >= 0) & (places < shape)).all(1) & (rng.random(len(places)) > rng.choice([0, 0.2]))
    ]
    dots = deposit(shape, places, spread(rng, rng.choice([1, 0.4]), 1, len(places)))
    light = gaussian_filter(dots, rng.uniform(0, 0.2) * period, mode="wrap") + 1e-9
    return _patchy(rng, shape, np.minimum(light, light.max() * rng.choice([1, 1, 0.4])))


def strokes(rng: Generator, shape: Shape) -> Array:
    """Short bars and corners, as in lettering, circuits and test charts."""
    size = spread(rng, 3, 14)
    rank = len(shape)
    centres = scattered(rng, shape, 0.03 / size**2, 0.5 / size**2, most=350)
    frame = rotation(rng, rank)
    width = spread(rng, 0.5, size / 3)
    scene = np.zeros(shape, np.float32)
    aligned = rng.uniform(0.3, 1.3)
    for box, offsets in patches(shape, centres, np.full(len(centres), size + width + 2)):
        matrix = rng.permutation(frame) if rng.random() < aligned else rotation(rng, rank)
        along, *across = turned(matrix, offsets)
        light = edge(size * rng.uniform(0.3, 1) - np.abs(along), 0)
        for axis in across:
            light = light * edge(width - np.abs(axis), 0)
        np.maximum(scene[box], light, out=scene[box])
    return scene


def leaves(rng: Generator, shape: Shape) -> Array:
    """Overlapping shapes of all sizes, which have the statistics of photographs."""
    rank = len(shape)
    scene = np.full(shape, rng.random(), np.float32)
    textures = [np.ones(shape), np.exp(rng.uniform(0, 0.3) * fractal(rng, shape))]
    if rng.random() < 0.3:
        textures.append(0.6 + 0.6 * gratings(rng, shape).clip(0, 1.5))
    sizes = (1 + rng.pareto(rng.uniform(0.9, 1.6), int(spread(rng, 15, 450)))).clip(0, 30) * spread(
        rng, 1.5, 7
    )
    sizes = np.sort(sizes)[::-1]
    gamma = rng.choice([1, 2])
    for size, (box, offsets) in zip(
        sizes, patches(shape, rng.uniform(0, shape, (len(sizes), rank)), 1.5 * sizes), strict=True
    ):
        squash = np.r_[1, spread(rng, 1, rng.choice([2, 12]), rank - 1)]
        axes = turned(rotation(rng, rank), offsets)
        if rng.random() < 0.5:
            cover = np.prod(
                [edge(size / s - np.abs(a), 0) for a, s in zip(axes, squash, strict=True)], axis=0
            )
        else:
            cover = edge(
                (size - np.sqrt(sum((a * s) ** 2 for a, s in zip(axes, squash, strict=True))))
                / squash.mean(),
                0,
            )
        light = rng.random() ** gamma * (1 + 0.3 * rng.random() * axes[0] / size)
        scene[box] += cover * (light * textures[rng.integers(len(textures))][box] - scene[box])
    return gaussian_filter(scene, rng.uniform(0, 1)).clip(0)


def planet(rng: Generator, shape: Shape) -> Array:
    """A disc with markings and a darkened limb, sometimes with a phase or rings."""
    offsets = [
        axis - n * rng.uniform(0.35, 0.65)
        for axis, n in zip(np.indices(shape, sparse=True), shape, strict=True)
    ]
    a, b = turned(rotation(rng, 2), offsets)
    radius = spread(rng, 10, 70)
    r = np.hypot(a * rng.uniform(1, 1.1), b) / radius
    marks = clouds(rng, shape, spread(rng, 1.2, 5), spread(rng, 1, 4))
    marks = (
        edge(marks - 0.5, 0.25) if rng.random() < 0.5 else 0.3 * marks + 0.4 * np.sin(a / spread(rng, 2, 9))
    )
    limb = np.clip(1 - r * r, 0, 1) ** rng.uniform(0.03, 0.5) + rng.choice([0, 1]) * edge((1 - r) * radius, 0)
    scene = limb * (1 - rng.uniform(0.05, 0.45) * marks.clip(-2, 2))
    if rng.random() < 0.3:
        scene *= np.clip(rng.uniform(0.3, 2) + 2 * b / radius, 0, 1)
    if rng.random() < 0.3:
        ring = np.hypot(a * spread(rng, 1.2, 4), b) / radius
        bands = np.interp(ring, np.sort(rng.uniform(1.2, 2.3, 12)), np.r_[0, rng.random(10), 0])
        scene = np.where((a > 0) | (r > 1), np.maximum(scene * (bands == 0), bands), scene)
    return np.asarray(scene)


def fibres(rng: Generator, shape: Shape) -> Array:
    """Dense fibres that run side by side, as in muscle, stress fibres and connective tissue."""
    texture = np.zeros(shape)
    for _ in range(rng.choice([1, 2, 3], p=[0.55, 0.3, 0.15])):
        length = spread(rng, 5, 30)
        width = spread(rng, 0.5, 1.8)
        scale = np.diag([width] * (len(shape) - 1) + [length]) @ rotation(rng, len(shape))
        waves = np.exp(-np.minimum(2 * np.square(np.pi * frequencies(shape, scale)), 40))
        grain = field(rng, shape, lambda _, waves=waves: waves)
        texture += grain * (edge(clouds(rng, shape, 18), 0.3) if texture.any() else 1)
    return _patchy(rng, shape, np.exp(spread(rng, 0.1, 0.9) * texture / texture.std()))


def ripples(rng: Generator, shape: Shape) -> Array:
    """Fine, nearly regular stripes on a larger thing, as of microvilli, sarcomeres and diatoms."""
    period = spread(rng, 3, 10)
    along, *_ = _warped(rng, shape)[::-1]
    wander = spread(rng, 0.1, 2) * clouds(rng, shape, spread(rng, 1, 5) * period)
    strength = spread(rng, 0.1, 1) * np.exp(rng.uniform(0, 0.5) * clouds(rng, shape, spread(rng, 2, 12)))
    stripes = np.exp(strength.clip(0, 2) * np.cos(2 * np.pi * along / period + wander))
    if rng.random() < 0.4:
        return _patchy(rng, shape, stripes)
    band = np.exp(-np.square(clouds(rng, shape, 16) / spread(rng, 0.3, 1.5)))
    return np.asarray(band * stripes + spread(rng, 0.02, 0.5))


def crowd(rng: Generator, shape: Shape) -> Scene:
    """Stars too many to count, up to several a pixel."""
    places = scattered(rng, shape, 0.02, 2, most=40_000)
    light = rng.pareto(rng.uniform(0.9, 2.2), len(places)).clip(0, spread(rng, 30, 3000)) + 1
    return _points(shape, places, light)


def beacons(rng: Generator, shape: Shape) -> Scene:
    """A few points that outshine all else, as a quasar does its galaxy."""
    places = rng.uniform(0, shape, (rng.integers(1, 5), len(shape)))
    points = _points(shape, places, spread(rng, 0.05, 1, len(places)))
    faint = galaxies(rng, shape).light if len(shape) == 2 else puncta(rng, shape)
    return points._replace(light=points.light + spread(rng, 1e-5, 1e-2) * faint / faint.max())


def beads(rng: Generator, shape: Shape) -> Scene:
    """Points, or spots a little wider, with nothing between them."""
    places = scattered(rng, shape, 4e-4, 4e-3)
    points = _points(shape, places, spread(rng, 1, rng.choice([1.5, 10, 300]), len(places)))
    if rng.random() < 0.25:
        return Scene(gaussian_filter(points.light, rng.uniform(0.4, 1), mode="wrap"))
    return points


def shadows(rng: Generator, shape: Shape) -> Array:
    """Bright ground with holes that are dark, but not black."""
    level = clouds(rng, shape, spread(rng, 2, 9)) - rng.uniform(0.8, 2.2)
    holes = edge(distance_to_zero(level), spread(rng, 0.1, 1))
    return terrain(rng, shape) * (1 - (1 - spread(rng, 0.01, 0.4)) * holes)


def glow(rng: Generator, shape: Shape) -> Array:
    """Nothing to sharpen."""
    return np.exp(rng.choice([0.02, 0.4, 1]) * clouds(rng, shape, spread(rng, 3, 20)))


KINDS: Shares = {
    stars: (11, 5),
    puncta: (6, 11),
    galaxies: (8, 0),
    filaments: (11, 17),
    bodies: (13, 23),
    membranes: (6, 13),
    terrain: (12, 13),
    mottle: (6, 6),
    gratings: (6, 4),
    lattices: (3, 3),
    strokes: (3, 3),
    leaves: (15, 4),
    planet: (5, 0),
    fibres: (7, 4),
    ripples: (5, 3),
    crowd: (3, 0),
    beacons: (3, 2),
    glow: (1, 1),
}
RINGING: Shares = {
    planet: (10, 0),
    leaves: (2, 0),
    bodies: (2, 2),
    stars: (4, 4),
    beacons: (2, 1),
    puncta: (0, 3),
}
SPARSE: Shares = {
    beads: (6, 8),
    stars: (3, 1),
    beacons: (2, 1),
    filaments: (1, 1),
}


def _softened(rng: Generator, light: Array) -> Array:
    """Blur a scene evenly, with a halo, or more in some places than in others.

    Its peaks may be pressed down too.
    """
    sigma = spread(rng, 0.6, 2.6)
    soft = gaussian_filter(light, sigma, mode="wrap")
    if (choice := rng.random()) < 0.45:
        share = rng.uniform(0.2, 0.7) if choice < 0.25 else edge(clouds(rng, light.shape, 12), 0.25)
        soft += share * (gaussian_filter(light, sigma * rng.choice([0.4, 2.2]), mode="wrap") - soft)
    knee = soft.max() * spread(rng, 0.02, 1) + 1e-30
    return np.asarray(np.log1p(soft.clip(0) / knee) if rng.random() < 0.25 else soft)


def _pick(rng: Generator, shape: Shape, kinds: Shares) -> Scene:
    shares = np.array([often[len(shape) - 2] for often in kinds.values()])
    part = list(kinds)[rng.choice(len(kinds), p=shares / shares.sum())](rng, shape)
    return part if isinstance(part, Scene) else Scene(part)


def draw(rng: Generator, shape: Shape, kinds: Shares = KINDS) -> Scene:
    """Draw one kind of scene or a few together. Each may be soft, or dark on bright."""
    light, excess = np.zeros((2, *shape))
    for layer in range(rng.choice([1, 2, 3], p=[0.68, 0.25, 0.07])):
        part = _pick(rng, shape, kinds)
        if rng.random() < 0.33:
            part = Scene(_softened(rng, part.light))
        peak = gaussian_filter(part.light[(slice(None, None, 2),) * (len(shape) - 2)], 1.2).max() + 1e-30
        if np.isscalar(part.excess) and rng.random() < 0.11:
            part = Scene(peak * np.exp(-spread(rng, 0.3, 4) * part.light / peak))
        if layer and np.isscalar(part.excess) and rng.random() < 0.25:
            factor = part.light / peak + spread(rng, 0.02, 1)
            light = light * factor
            excess = excess * factor
        else:
            share = (spread(rng, 0.05, 3) if layer else 1) / peak
            light = light + share * part.light
            excess = excess + share * part.excess
    if rng.random() < 0.3:  # Few real things are perfectly smooth, and nor is the space between them.
        grain = clouds(rng, shape, spread(rng, 0.4, 2)) if rng.random() < 0.5 else fractal(rng, shape)
        light = (light + rng.choice([0, spread(rng, 0.005, 0.2)])) * np.exp(spread(rng, 0.015, 0.2) * grain)
    return Scene(light.astype(np.float32), excess.astype(np.float32))


def alone(rng: Generator, shape: Shape, kinds: Shares) -> Scene:
    """Draw one of these kinds, with nothing added to it."""
    part = _pick(rng, shape, kinds)
    return Scene(part.light.astype(np.float32), (part.excess + np.zeros(shape)).astype(np.float32))


def magnified(rng: Generator, shape: Shape) -> Scene:
    """A 2D scene that is drawn on coarser pixels and enlarged, so that nothing in it is a pixel thin."""
    factor = rng.choice([1.5, 2, 3], p=[0.35, 0.45, 0.2])
    coarse = draw(rng, tuple(round(n / factor) for n in shape)).light
    light = zoom(coarse, np.divide(shape, coarse.shape), order=2, mode="grid-wrap", grid_mode=True).clip(0)
    return Scene(light, np.zeros_like(light))
