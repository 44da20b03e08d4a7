"""Pixels that stay where they are until they are sliced, and views of them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Array, Index, Shape, Sliceable

_IN_MEMORY = 1 << 24  # Pixels. A larger map is read as it is needed.


@dataclass(frozen=True)
class OnDisk:
    """An array that is read from its file when it is sliced.

    `load` gets an int or a bounded slice for every axis. It pickles, so workers can read too.
    """

    load: Callable[[Path, Index], Array]
    path: Path
    shape: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        index = spelt_out(index, self.shape)
        try:
            part = np.asarray(self.load(self.path, index))
        except (MemoryError, ImportError, Damaged):
            raise
        except Exception as error:  # Decoders raise types of their own.
            raise Damaged(self.path, error) from error
        return part.astype(self.dtype, copy=False)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)


class Damaged(ValueError):
    """A file that cannot be read. Its arguments are the path and the reason."""

    def __str__(self) -> str:
        path = self.args[0]
        reason = " ".join(str(self.args[1]).split())[:200]
        return f"cannot read {path}: it is truncated, damaged or not what its name says ({reason})"


def spelt_out(index: Any, shape: Shape) -> Index:
    """Write an index with an int or a bounded slice for every axis."""
    items = list(index) if isinstance(index, tuple) else [index]
    dots = next((n for n, item in enumerate(items) if item is ...), len(items))
    items[dots : dots + 1] = [slice(None)] * (len(shape) - len(items) + (dots < len(items)))
    at = (range(n)[item] for item, n in zip(items, shape, strict=True))
    return tuple(
        r if isinstance(r, int) else slice(r.start, None if r.stop < 0 else r.stop, r.step) for r in at
    )


def is_whole(index: Index, shape: Shape) -> bool:
    return index == spelt_out(..., shape)


def gathered(index: Index, lead: int, plane: Callable[[Shape, Index], Array]) -> Array:
    """Read `index` from an array that is stored a plane at a time. Its first `lead` axes list the planes.

    `plane` is given a place along those, and the index into that plane.
    """
    cuts = index[:lead]
    along = [range(i.start + 1 if i.step < 0 else i.stop)[i] if isinstance(i, slice) else [i] for i in cuts]
    out = None
    for number, place in enumerate(itertools.product(*along)):
        values = plane(place, index[lead:])
        if out is None:
            out = np.empty((int(np.prod([len(one) for one in along])), *values.shape), values.dtype)
        out[number] = values
    assert out is not None
    kept = [len(one) for one, item in zip(along, index, strict=False) if isinstance(item, slice)]
    return out.reshape((*kept, *out.shape[1:]))


def arranged(data: Any, order: Sequence[int | None], fixed: dict[int, int] | None = None) -> Any:
    """A view whose axes are those of `data` in this order; None is a new axis of length 1.

    Axes that are left out are `fixed` at an index, by default 0.
    """
    shape = tuple(1 if axis is None else data.shape[axis] for axis in order)
    load = partial(_arranged, data, tuple(order), fixed or {})
    if isinstance(data, OnDisk):
        return OnDisk(load, data.path, shape, data.dtype)
    return load(Path(), spelt_out(..., shape))


def _arranged(
    data: OnDisk, order: Sequence[int | None], fixed: dict[int, int], _: Path, index: Index
) -> Array:
    inner = tuple(index[order.index(n)] if n in order else fixed.get(n, 0) for n in range(data.ndim))
    kept = [axis for axis, item in zip(order, index, strict=True) if isinstance(item, slice)]
    old = [axis for axis in kept if axis is not None]
    part = data[inner].transpose([sorted(old).index(axis) for axis in old])
    return part[tuple(None if axis is None else slice(None) for axis in kept)]


def taken(data: Any, axis: int, picks: Sequence[int]) -> Any:
    """A view with only these indices along an axis."""
    if not isinstance(data, OnDisk):
        return np.take(data, picks, axis)
    others = [n for n in range(data.ndim) if n != axis]
    parts = stacked([arranged(data, others, {axis: pick}) for pick in picks], (len(picks),))
    return arranged(parts, [*range(1, axis + 1), 0, *range(axis + 1, data.ndim)])


def stacked(parts: Sequence[Sliceable], lead: Shape) -> OnDisk:
    """Stack arrays of one shape and type, lazily, along new first axes of these lengths."""
    load = partial(_stacked, tuple(parts), lead)
    return OnDisk(load, getattr(parts[0], "path", Path()), (*lead, *parts[0].shape), parts[0].dtype)


def _stacked(parts: tuple[Sliceable, ...], lead: Shape, _: Path, index: Index) -> Array:
    return gathered(
        index, len(lead), lambda at, within: parts[int(np.ravel_multi_index(at, lead)) if lead else 0][within]
    )


def or_blank(data: Any) -> Any:
    """The data, with zeros in place of any part that turns out to be damaged."""
    return replace(data, load=partial(_or_blank, data)) if isinstance(data, OnDisk) else data


def _or_blank(data: OnDisk, _: Path, index: Index) -> Array:
    try:
        return data[index]
    except Damaged:
        return np.broadcast_to(data.dtype.type(0), data.shape)[index]


def pointwise(function: Callable[..., Any], dtype: DTypeLike, data: Any, *maps: Array) -> Any:
    """Compute ``function(data, *maps)`` no sooner than it is needed.

    The maps have as many axes, and broadcast.
    """
    if isinstance(data, OnDisk):
        return OnDisk(partial(_pointwise, function, data, maps), data.path, data.shape, np.dtype(dtype))
    if hasattr(data, "map_blocks"):
        import dask.array as da

        spread = (da.broadcast_to(da.from_array(one), data.shape).rechunk(data.chunks) for one in maps)
        return da.map_blocks(function, data, *spread, meta=np.empty((0,) * data.ndim, dtype))
    return function(data, *maps)


def _pointwise(function: Callable, data: OnDisk, maps: Sequence[Array], _: Path, index: Index) -> Array:
    return np.asarray(function(data[index], *(np.broadcast_to(one, data.shape)[index] for one in maps)))


def strips(data: Sliceable, dtype: DTypeLike, lead: int) -> Iterator[Any]:
    """The array in storage order, a bounded piece at a time. `lead` is the number of axes before Y."""
    rows = max((1 << 23) // int(np.prod(data.shape[lead + 1 :])), 1)
    for plane in np.ndindex(*data.shape[:lead]):
        for start in range(0, data.shape[lead], rows):
            yield np.ascontiguousarray(data[(*plane, slice(start, start + rows))], dtype)


def as_dask(data: Sliceable, chunks: str | Sequence[int]) -> Any:
    import dask.array as da

    return da.from_array(data, chunks, name=False, meta=np.empty((0,) * len(data.shape), data.dtype))


def loaded(data: Any) -> Any:
    """A map as an array or, if it is large and Dask is installed, as a Dask array."""
    if math.prod(data.shape) > _IN_MEMORY:
        with suppress(ImportError):
            return as_dask(data, (*[1] * (data.ndim - 2), 2048, 2048)[-data.ndim :])
    return np.asarray(data)
