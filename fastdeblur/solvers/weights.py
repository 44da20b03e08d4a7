"""The adaptive prior's two maps of weights, which fall wherever the estimate has structure.

With t the square root of the estimate in photons, g an average over a pixel's neighbours, and G one
over about three pixels each way::

    slope = g * [ a (g * |grad t|^2 + share min(G * |grad t|^2, steep^2) + e^2)^(-3/4) ]
    bend  = G * [ b t^1.1 R^-1.3 + c t^-1.2 R^-0.3 ] + least,      R = G * (Lap t)^2 + d^2

`slope` keeps edges free of ripples. It would cut a gentle slope into terraces, but for the term in G.
`bend` holds bright, smooth regions smooth, and keeps faint peaks from narrowing to spikes. Its least
value bounds the gain of the whole restoration, however bright the image, because no PSF is known
well enough for more.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..kernels import adaptive
from ..operators.blocks import Blocks, soften
from ..operators.blur import DirectBlur
from .problem import Problem

_BLOCK = 4  # The side of the blocks in which G is taken.


@dataclass(frozen=True)
class Constants:
    """Those of the formulas above. ``python tools/project.py fit`` refits them."""

    slope: float  # a
    slope_corner: float  # e
    share: float
    steep: float
    bright_bend: float  # b
    faint_bend: float  # c
    bend_corner: float  # d
    least_bend: float
    narrowness: float  # Both maps go with the PSF's width to minus this power.
    ease: float  # The start is too smooth, so the first maps are divided by 1 plus this, which soon fades.


FLAT = Constants(0.145, 0.01, 0.25, 0.16, 0.00045, 0.066, 0.054, 0.002, 1.4, 10)
DEEP = Constants(0.075, 0.13, 0.25, 0.1, 0, 0.05, 0.08, 0.001, 0.3, 30)


class Weights:
    def __init__(self, problem: Problem, strength: float, slope: Array, bend: Array) -> None:
        """`slope` and `bend` are the buffers to fill."""
        self.slope, self.bend, self._h, self._real = slope, bend, problem.h, problem.real
        self._constants = DEEP if len(slope) > 1 else FLAT
        self._strength = strength * (problem.work.core.noise_width / 2) ** -self._constants.narrowness
        self._ease = self._constants.ease
        scales = np.array([problem.h.z, problem.h.y, problem.h.x], float)
        self._blocks = Blocks(slope.shape, np.maximum(np.round(_BLOCK * scales), 1))
        z, y, x = (np.array([s * s / 4, 1 - s * s / 2, s * s / 4]) for s in scales)
        self._neighbours = DirectBlur([(np.outer(z, y), x)], slope.shape, slope.dtype)

    def follow(self, t: Array, scratch: tuple[Array, Array]) -> None:
        c, blocks, (gradients, laplacians) = self._constants, self._blocks, scratch
        strength = self._strength / (1 + self._ease)
        self._ease *= 0.1
        adaptive.derive(t, self.bend, self._h, True, gradients, laplacians)
        calm, near = self.slope, self.bend
        blocks.expand(self._coarse_calm(gradients), calm, scratch=near)
        self._neighbours.forward(gradients, near)
        adaptive.weigh(calm, self._real(strength * c.slope), near)
        self._neighbours.forward(near, self.slope)
        bend = self._real(strength) * (soften(self._coarse_bend(t, laplacians)) + c.least_bend)
        blocks.expand(bend, self.bend, scratch=gradients)

    def _coarse_calm(self, gradients: Array) -> Array:
        c = self._constants
        return c.share * np.minimum(soften(self._blocks.means(gradients)), c.steep**2) + c.slope_corner**2

    def _coarse_bend(self, t: Array, laplacians: Array) -> Array:
        c, blocks = self._constants, self._blocks
        roughness, level = soften(blocks.means(laplacians)) + c.bend_corner**2, blocks.means(t) + 1
        bend = c.faint_bend * level**-1.2 * roughness**-0.3
        if c.bright_bend:
            bend += c.bright_bend * level**1.1 * roughness**-1.3
        return bend
