"""Whether an image is too dark in places for the one curvature that IADMND and IADMNDA give all pixels."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..arrays import as_volume
from ..model import IADMND, IADMNDA, Finding
from ..operators import Blocks
from ..solvers import Frame, Photons
from .choices import Channel

_SIDES = (4, 8, 8)  # Of the blocks whose means are the local light.
_DARKEST = 0.1  # The share of an image that counts as its dark part.
# That part is dark under this share of the light around a typical photon. In the paper's images it has 0.1
# or more.
_DARK = 0.07


def with_scaling(channel: Channel, crops: Callable[[], Iterable[Frame]]) -> Channel:
    """Give a dark channel the scaled step, if its method has one and none of its settings was stated."""
    method = channel.options.method
    if method not in (IADMND(), IADMNDA()) or not is_dark(
        channel.camera.photons(crop)[0] for crop in crops()
    ):
        return channel
    assert isinstance(method, IADMND)
    evidence = f"much of the image is dark, so the step of {method.name} was scaled by the local light"
    channel = channel.noting(Finding("step-scaled", evidence, routine=True))
    return replace(channel, options=replace(channel.options, method=replace(method, scaled=True)))


def is_dark(crops: Iterable[Photons]) -> bool:
    means = []
    for crop in crops:
        blocks = Blocks(as_volume(crop.counts).shape, _SIDES)
        known = blocks.sums(as_volume(crop.valid).astype(crop.counts.dtype))
        means.append(blocks.sums(as_volume(crop.counts))[known > 0] / known[known > 0])
    light = np.concatenate(means, dtype=float)
    return bool(light.size and np.quantile(light, _DARKEST) * light.sum() < _DARK * np.square(light).sum())
