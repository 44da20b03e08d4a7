"""The default's passes, as their files of weights describe them: their steps, layers and origin."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Json, round_up
from ...kernels import network as kernel

VERSION = 2
_HALVINGS = {kernel.GATHER: 1, kernel.DOWN: 1, kernel.UP: -1}


class Stride(NamedTuple):
    """The constants of one preconditioned step."""

    sharpening: float  # As in `operators/wiener.py`.
    length: float
    momentum: float
    kept: bool = False  # Whether its result is one of the pass's three candidates.


class Layer(NamedTuple):
    """One layer of a network.

    It reads the layer `source`, and the layer `skip` is added to its output unless that is -1. One that
    halves or doubles the size does that along z too if `planes` is 2.
    """

    kind: int
    channels: int
    source: int
    rectified: bool = False
    skip: int = -1
    planes: int = 1


class Reach(NamedTuple):
    """How the layers of a network lie along one axis."""

    levels: list[int]  # How many times each layer's size has been halved.
    reads: list[int]  # The pixels that each layer reads on each side of its own.
    ahead: list[int]  # How many pixels beyond a block of results each layer must be known.

    @classmethod
    def of(cls, layers: tuple[Layer, ...], in_depth: bool) -> "Reach":
        levels = [0]
        for layer in layers[1:]:
            changes = layer.planes > 1 or not in_depth
            levels.append(levels[layer.source] + changes * _HALVINGS.get(layer.kind, 0))
        convolves = kernel.ALONG if in_depth else kernel.SAME
        reads = [(layer.kind == convolves) << level for layer, level in zip(layers, levels, strict=True)]
        ahead = [0] * len(layers)
        for index in range(len(layers) - 1, 0, -1):
            source = layers[index].source
            ahead[source] = max(ahead[source], round_up(ahead[index] + reads[index], 1 << levels[source]))
        return cls(levels, reads, ahead)

    @property
    def block(self) -> int:
        """The side of a pixel of the coarsest layer."""
        return 1 << max(self.levels)

    @property
    def halo(self) -> int:
        return round_up(self.ahead[0], self.block)


@dataclass(frozen=True, eq=False)
class Pass:
    """A few steps, and the network that mixes their results.

    The layer `choices` gives a logit for each candidate and a correction. Any after it estimate the error.
    """

    strides: tuple[Stride, ...]
    layers: tuple[Layer, ...]
    choices: int
    weights: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def in_plane(self) -> Reach:
        return Reach.of(self.layers, in_depth=False)

    @cached_property
    def in_depth(self) -> Reach:
        return Reach.of(self.layers, in_depth=True)


Passes = tuple[Pass, ...]


def weights_file(name: str) -> Path:
    """Where the passes for "flat" frames or for "deep" ones are kept."""
    return Path(__file__).with_name(f"{name}.npz")


def save(path: Path, passes: Passes, origin: Json) -> None:
    """Write passes. `origin` says how they were made."""
    layouts = [{"strides": one.strides, "layers": one.layers, "choices": one.choices} for one in passes]
    arrays = {
        f"{number}.{key}": values.astype(np.float16)
        for number, one in enumerate(passes)
        for key, values in one.weights.items()
    }
    header = json.dumps({"version": VERSION, "origin": origin, "layouts": layouts})
    draft = path.with_suffix(".draft.npz")
    np.savez(draft, header=header, **arrays)  # type: ignore[arg-type]
    draft.replace(path)


def load(path: Path) -> Passes:
    passes = []
    with np.load(path) as stored:
        for number, layout in enumerate(json.loads(stored["header"].item())["layouts"]):
            prefix = f"{number}."
            keys = [key for key in stored if key.startswith(prefix)]
            weights = {key.removeprefix(prefix): stored[key].astype(np.float32) for key in keys}
            strides = tuple(Stride(*stride) for stride in layout["strides"])
            layers = tuple(Layer(*layer) for layer in layout["layers"])
            passes.append(Pass(strides, layers, layout["choices"], weights))
    return tuple(passes)


@cache
def shipped(deep: bool) -> Passes:
    return load(weights_file("deep" if deep else "flat"))
