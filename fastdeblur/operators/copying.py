"""Copying an image with a change of unit and limits."""

import math

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..arrays import Array, as_volume
from ..kernels.affine import affine

_LARGE = 1 << 19  # Pixels. For fewer, NumPy is as quick, and has nothing to compile.
_KINDS = tuple(map(np.dtype, ("u1", "u2", "f4", "f8")))  # Each is another build of the kernel.


def copy(
    u: Array,
    out: Array,
    unit: tuple[float, float, float] = (0, 1, 0),
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> None:
    """``out = clip((u - zero) scale + add)``, where `unit` is those three numbers. `out` may be `u`."""
    u, out, (zero, scale, add) = as_volume(u), as_volume(out), unit
    precision = np.result_type(u, out)  # An offset may dwarf the signal, so it is taken off before rounding.
    if out.size >= _LARGE and u.dtype in _KINDS and _has_rows(u) and _has_rows(out):
        strides = np.array([step // a.itemsize for a in (u, out) for step in a.strides[:2]], np.int64)
        terms = np.array([*unit, *bounds], precision)
        affine(_flat(u, False), np.array(out.shape, np.int64), strides, terms, _flat(out, True))
        return
    with np.errstate(over="ignore", invalid="ignore"):
        if zero:
            np.subtract(u, zero, out=out, dtype=precision, casting="same_kind")
        else:
            out[...] = u
        if scale != 1:
            out *= scale
        if add:
            out += add
    if bounds[0] > -math.inf:
        np.maximum(out, bounds[0], out=out)
    if bounds[1] < math.inf:
        np.minimum(out, bounds[1], out=out)


def _has_rows(volume: Array) -> bool:
    return bool(volume.flags.aligned and volume.strides[2] == volume.itemsize and min(volume.strides) >= 0)


def _flat(volume: Array, writeable: bool) -> Array:
    """The memory from its first pixel to its last."""
    span = (
        sum((n - 1) * step for n, step in zip(volume.shape, volume.strides, strict=True)) // volume.itemsize
    )
    return as_strided(volume, (span + 1,), (volume.itemsize,), writeable=writeable)
