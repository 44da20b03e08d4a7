"""The default's passes, as its file of weights describes them: their steps, their layers and their origin."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Json, round_up
from ..kernels import network as kernel

WEIGHTS = Path(__file__).with_name("weights.npz")
VERSION = 1
_HALVINGS = {kernel.GATHER: 1, kernel.DOWN: 1, kernel.UP: -1}


class Stride(NamedTuple):
    """The constants of one preconditioned step."""

    sharpening: float  # As in `operators/wiener.py`.
    length: float
    momentum: float
    kept: bool = False  # Whether its result is one of the pass's three candidates.


class Layer(NamedTuple):
    """One layer of a network.

    It reads the layer `source`, and the layer `skip` is added to its output unless that is -1.
    """

    kind: int
    channels: int
    source: int
    rectified: bool = False
    skip: int = -1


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
    def levels(self) -> list[int]:
        """How many times each layer's size has been halved."""
        levels = [0]
        for layer in self.layers[1:]:
            levels.append(levels[layer.source] + _HALVINGS.get(layer.kind, 0))
        return levels

    @cached_property
    def ahead(self) -> list[int]:
        """How many pixels beyond a block of results each layer must be known."""
        ahead = [0] * len(self.layers)
        for index in range(len(self.layers) - 1, 0, -1):
            source = self.layers[index].source
            needed = round_up(ahead[index] + self.reach(index), 1 << self.levels[source])
            ahead[source] = max(ahead[source], needed)
        return ahead

    def reach(self, index: int) -> int:
        """The pixels that a layer reads on each side of its own."""
        return 1 << self.levels[index] if self.layers[index].kind == kernel.SAME else 0

    @property
    def block(self) -> int:
        """The side of a pixel of the coarsest layer."""
        return 1 << max(self.levels)

    @property
    def halo(self) -> int:
        return round_up(self.ahead[0], self.block)


Passes = tuple[Pass, ...]


def save(path: Path, networks: Mapping[str, Passes], origin: Json) -> None:
    """Write passes, by the name of the frames that they serve. `origin` says how they were made."""
    layouts: Json = {}
    arrays: dict[str, Array] = {}
    for name, passes in networks.items():
        layouts[name] = [
            {"strides": one.strides, "layers": one.layers, "choices": one.choices} for one in passes
        ]
        for number, one in enumerate(passes):
            arrays |= {
                f"{name}{number}.{key}": values.astype(np.float16) for key, values in one.weights.items()
            }
    header = json.dumps({"version": VERSION, "origin": origin, "layouts": layouts})
    draft = path.with_suffix(".draft.npz")
    np.savez(draft, header=header, **arrays)  # type: ignore[arg-type]
    draft.replace(path)


def load(path: Path, name: str) -> Passes:
    """Read the passes for "flat" frames or for "deep" ones."""
    passes = []
    with np.load(path) as stored:
        for number, layout in enumerate(json.loads(stored["header"].item())["layouts"][name]):
            prefix = f"{name}{number}."
            keys = [key for key in stored if key.startswith(prefix)]
            weights = {key.removeprefix(prefix): stored[key].astype(np.float32) for key in keys}
            strides = tuple(Stride(*stride) for stride in layout["strides"])
            layers = tuple(Layer(*layer) for layer in layout["layers"])
            passes.append(Pass(strides, layers, layout["choices"], weights))
    return tuple(passes)


@cache
def shipped(deep: bool) -> Passes:
    return load(WEIGHTS, "deep" if deep else "flat")
