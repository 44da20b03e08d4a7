"""Standing a sheared stack upright, once it has been restored as it was recorded."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Index, Shape
from ..kernels.warp import warp
from ..model import is_lazy
from ..model.lazy import OnDisk, gathered
from .placement import SIDE


@dataclass(frozen=True)
class Deskewing:
    """Each plane is moved back by its share of the shear, onto a frame that is wide enough for them all."""

    shear: tuple[float, float]  # The pixels along y and x by which the specimen moves from plane to plane.
    depth: int  # The axis Z. The last two are Y and X.

    def shape_of(self, shape: Shape) -> Shape:
        wider = (math.ceil(abs(step) * (shape[self.depth] - 1) - 1e-6) for step in self.shear)
        return (*shape[:-2], *(n + more for n, more in zip(shape[-2:], wider, strict=True)))

    def applied(self, light: Any) -> Any:
        """The upright stack, which is 0 where nothing was recorded. It is lazy if the `light` is."""
        shape = self.shape_of(light.shape)
        if isinstance(light, OnDisk):
            return replace(light, load=partial(self._load, light), shape=shape)
        if is_lazy(light):
            planes = light.rechunk((*[1] * (light.ndim - 2), -1, -1))
            moved = partial(self._of_block, light.shape)
            return planes.map_blocks(moved, chunks=(*planes.chunks[:-2], *shape[-2:]), meta=light._meta)
        return self._load(light, Path(), tuple(slice(0, n, 1) for n in shape))

    def _load(self, light: Any, _: Path, index: Index) -> Array:
        return gathered(index, light.ndim - 2, lambda at, part: self._plane(light[at], at, light.shape)[part])

    def _of_block(self, shape: Shape, block: Array, block_id: Shape = ()) -> Array:
        return self._plane(block.reshape(shape[-2:]), block_id, shape)[(None,) * (block.ndim - 2)]

    def _plane(self, values: Array, place: Shape, shape: Shape) -> Array:
        shear = np.array(self.shear)
        flow = np.empty((2, 1, 2, 2), np.float32)
        flow.T[...] = shear * place[self.depth] - shear.clip(0) * (shape[self.depth] - 1)
        out = np.empty((1, *self.shape_of(shape)[-2:]), np.float32)
        warp(np.ascontiguousarray(values[None], np.float32), flow, SIDE, np.float32(0), out)
        return np.nan_to_num(out[0], copy=False).astype(values.dtype, copy=False)
