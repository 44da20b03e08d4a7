"""Compiled building blocks of total variation, to call as you would a C extension.

Arrays are C-contiguous, all float32 or all float64. An *image* has 2 or 3 axes; a *field* has shape
``(image.ndim, *image.shape)``, with component ``a`` along axis ``a``. Differences are forward and
periodic. Each function fills `out` and returns it, releases the GIL, and runs on `threads` threads
(default: the cores available). Any other array raises `ValueError`. The modules of this package are private.
"""

from collections.abc import Sequence

import numpy as np

from . import variation
from .jit import Array
from .rows import Steps
from .threads import context

__all__ = ["chambolle", "divergence", "gradient", "shrink"]


def gradient(
    u: Array, out: Array, *, spacing: Sequence[float] | None = None, threads: int | None = None
) -> Array:
    """Fill the field `out` with the differences of the image `u`, times ``min(spacing) / spacing[a]``.

    Examples
    --------
    >>> fd.kernels.gradient(np.eye(2), np.empty((2, 2, 2)))[1].tolist()
    [[-1.0, 1.0], [1.0, -1.0]]
    """
    image, field = _volumes([u], [out])
    with context(threads):
        variation.gradient(image, _scales(u, spacing), field)
    return out


def divergence(
    p: Array, out: Array, *, spacing: Sequence[float] | None = None, threads: int | None = None
) -> Array:
    """Fill the image `out` with the divergence of the field `p`: minus the adjoint of `gradient`.

    Examples
    --------
    >>> bool(fd.kernels.divergence(np.ones((2, 4, 4)), np.empty((4, 4))).any())
    False
    """
    image, field = _volumes([out], [p])
    with context(threads):
        variation.divergence(field, _scales(out, spacing), image)
    return out


def shrink(s: Array, threshold: float, out: Array, *, threads: int | None = None) -> Array:
    """Shorten each pixel's vector in the field `s` by `threshold`, down to zero. `out` may be `s`.

    Examples
    --------
    >>> field = np.array([[[3.0]], [[4.0]]])
    >>> fd.kernels.shrink(field, 2.5, field).ravel().tolist()
    [1.5, 2.0]
    """
    field, result = _volumes([], [s, out])
    with context(threads):
        variation.shrink(field, s.dtype.type(threshold), result)
    return out


def chambolle(
    f: Array,
    weight: float,
    p: Array,
    out: Array,
    *,
    steps: int = 5,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
) -> Array:
    """Take `steps` of Chambolle's (2004) iteration for ``min |u - f|^2 / 2 + weight TV(u)``.

    The field `p` is the dual variable, updated in place: start from zeros, and pass it again to
    continue. The image `out`, which must not be `f`, receives ``u = f + weight div p``.

    Examples
    --------
    >>> smooth = fd.kernels.chambolle(scene, 0.2, np.zeros((2, 96, 96)), np.empty((96, 96)), steps=50)
    >>> bool(smooth.std() < scene.std())
    True
    """
    if not weight > 0 or steps < 0 or np.may_share_memory(f, out):
        raise ValueError("chambolle needs weight > 0, steps >= 0 and an `out` that is not `f`")
    noisy, result, dual = _volumes([f, out], [p])
    with context(threads):
        variation.chambolle(noisy, f.dtype.type(weight), steps, _scales(f, spacing), dual, result)
    return out


def _volumes(images: list[Array], fields: list[Array]) -> list[Array]:
    """Views in the kernels' layout. Kernels check nothing, so a wrong shape must stop here."""
    shape = fields[0].shape[1:]
    dtype = fields[0].dtype
    wanted = [shape] * len(images) + [(len(shape), *shape)] * len(fields)
    arrays = images + fields
    if len(shape) not in (2, 3) or 0 in shape or [a.shape for a in arrays] != wanted:
        raise ValueError(
            f"expected 2D or 3D images and (ndim, *shape) fields, not {[a.shape for a in arrays]}"
        )
    if dtype not in (np.float32, np.float64) or any(
        a.dtype != dtype or not a.flags.c_contiguous for a in arrays
    ):
        raise ValueError("arrays must be C-contiguous, and all float32 or all float64")
    volume = (1, *shape)[-3:]
    return [a.reshape(volume) for a in images] + [a.reshape(-1, *volume) for a in fields]


def _scales(image: Array, spacing: Sequence[float] | None) -> Steps:
    steps = np.ones(image.ndim) if spacing is None else np.asarray(spacing, float)
    if steps.shape != (image.ndim,) or not (steps > 0).all():
        raise ValueError(f"spacing must be {image.ndim} positive numbers, not {spacing!r}")
    return Steps(*np.array([0, *(steps.min() / steps), 1][-4:], image.dtype))
