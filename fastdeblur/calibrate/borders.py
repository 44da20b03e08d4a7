"""Parts that saw no scene: zeros from registration, deskewing or stitching, and a detector's dark lines.

Both end more abruptly than anything that came through a lens. That tells them from a dark surround, whose
zeros are true counts.
"""

import numpy as np

from ..arrays import Array

_SOLID = 4  # Zeros that arise by chance do not fill a square of this side.
_LINE = 16  # Nor do they fill this length of the frame's edge.
_STRAY = 0.15  # The most zeros, as a share, that lie outside a true border.
_GAPS = 0.3  # The most that the gaps of a mosaic take of the rows that they cross.
_NOISY = 0.3  # The least share of neighbours that differ, where there is light.
_ABRUPT = 0.6  # The least share of a border's edge at which the light is at once half of its full level.
_MIXED = 0.03  # The share of its light that the first pixel lacks, if resampling has mixed zeros into it.
_SHARP = 2.5  # The rise after a dark line, over the steps that follow it.
_BEYOND = 6  # Pixels past the zeros' end that are looked at.


def padding(pixels: Array) -> Array | None:
    """Find the padding of a frame: solid zeros that end abruptly at a full level of light."""
    small = pixels.ndim < 2 or min(pixels.shape[-2:]) < _LINE
    if small or (pixels[..., ::_SOLID].all() and pixels[..., -1].all()):
        return None
    zero = pixels == 0
    found = _opened(zero, _SOLID, (-2, -1))
    for axis, across in ((-2, -1), (-1, -2)):
        for edge in (slice(0, _SOLID), slice(-1, -_SOLID - 1, -1)):
            lines = np.logical_and.accumulate(zero.swapaxes(axis, 0)[edge])
            solid = _opened(lines.swapaxes(axis, 0), _LINE, (across,))
            found.swapaxes(axis, 0)[edge] |= solid.swapaxes(axis, 0)
    count = np.count_nonzero(found)
    # Objects apart on a black field, and dim ones, leave many zeros that are not solid.
    if not count or np.count_nonzero(zero) - count > _STRAY * (zero.size - count):
        return None
    lines = found[~found.all(-1)]
    ends = lines.argmin(-1).sum() + lines[:, ::-1].argmin(-1).sum()
    if np.count_nonzero(lines) - ends > _GAPS * (lines.size - ends):
        return None
    for _ in range(_SOLID):  # The tips of slanting borders.
        found = _grown(found) & zero
    beyond = _beyond(pixels, found)
    if len(beyond) < _LINE or np.mean(beyond[:, 1:] == 0) > _STRAY:
        return None
    if np.mean(beyond[:, 2] != beyond[:, 3]) < _NOISY:
        return None
    if np.mean(beyond[:, 1] > 0.5 * beyond[:, 3:].mean(1)) < _ABRUPT:
        return None
    shortfall = beyond[:, 1] - beyond[:, 0]
    mixed = shortfall.mean() > _MIXED * beyond[:, 1].mean() + 4 * shortfall.std() / np.sqrt(len(beyond))
    return _grown(found) if mixed else found


def unobserved(pixels: Array) -> Array | None:
    """Find the parts of a frame that are NaN, and so wide that the blur carried their light to no data."""
    blank = np.isnan(pixels) if pixels.dtype.kind == "f" else None
    if blank is None or np.count_nonzero(blank) < _LINE:
        return None
    across = tuple(range(pixels.ndim))[-2:]
    beyond = [(_LINE - 2,) * 2 if axis in across else (0, 0) for axis in range(pixels.ndim)]
    inside = tuple(slice(n, -n or None) for n, _ in beyond)
    found = _opened(np.pad(blank, beyond, constant_values=True), _LINE, across)[inside]
    if pixels.ndim == 3 and len(pixels) >= _SOLID:
        found = _opened(found, _SOLID, (0,))
    if not found.any():
        return None
    for _ in range(_LINE // 2 if pixels.ndim > 1 else 0):  # The tips of slanting borders.
        found = _grown(found) & blank
    return found


def _opened(mask: Array, side: int, axes: tuple[int, ...]) -> Array:
    """The morphological opening of a mask by a box. Its `side` is a power of two."""
    mask = mask.copy()
    steps = 2 ** np.arange(side.bit_length() - 1)
    for view in (mask.swapaxes(axis, 0) for axis in axes):
        for step in steps:
            view[:-step] &= view[step:]
            view[-step:] = False
    for view in (mask.swapaxes(axis, 0) for axis in axes):
        for step in steps:
            view[step:] |= view[:-step]
    return mask


def _grown(mask: Array) -> Array:
    """Dilate a mask by a pixel, within each plane."""
    grown = mask.copy()
    for axis in (-2, -1):
        view = grown.swapaxes(axis, 0)
        source = mask.swapaxes(axis, 0)
        view[1:] |= source[:-1]
        view[:-1] |= source[1:]
    return grown


def _beyond(pixels: Array, mask: Array) -> Array:
    """Read the sizes of the next few values, at each place where a line of pixels leaves the mask."""
    rows = [np.empty((0, _BEYOND))]
    for axis in range(pixels.ndim):
        for way in (1, -1):
            lines = np.moveaxis(pixels, axis, -1)[..., ::way]
            inside = np.moveaxis(mask, axis, -1)[..., ::way]
            if lines.shape[-1] > _BEYOND:
                *others, last = np.nonzero(inside[..., :-_BEYOND] > inside[..., 1 : 1 - _BEYOND])
                index = *(i[:, None] for i in others), last[:, None] + 1 + np.arange(_BEYOND)
                rows.append(lines[index][~inside[index].any(1)])
    return np.abs(np.nan_to_num(np.concatenate(rows)))


def dark_lines(pixels: Array) -> Array | None:
    """Rows or columns at the frame's edge, such as overscan, that are darker by a sharp step."""
    found = None
    for axis in range(pixels.ndim)[-2:] if pixels.ndim > 1 else ():
        for way in (1, -1):
            lines = np.moveaxis(pixels, axis, 0)[::way]
            if count := _dark_count(lines[: min(len(lines) // 6, 64)]):
                found = np.zeros(pixels.shape, bool) if found is None else found
                np.moveaxis(found, axis, 0)[::way][:count] = True
    return found


def _dark_count(lines: Array) -> int:
    """The number of leading lines up to the last sharp rise."""
    if len(lines) < 6 or lines[0].size < 32:
        return 0
    lines = lines[:, :: max(lines.shape[1] // 4, 1)] if lines.ndim == 3 else lines[:, None]
    lines = lines[..., :: max(lines[0].size // 32, 1)].reshape(len(lines), -1).astype(float)
    with np.errstate(invalid="ignore"):
        steps = lines[1:] - lines[:-1]
    steps[~np.isfinite(steps)] = 0
    steps.sort(1)
    least = steps[:, steps.shape[1] // 10]
    typical = steps[:, steps.shape[1] // 2]
    if least.max() <= 0:
        return 0
    noise = np.median(np.abs(steps))
    rises = least > noise
    after = np.maximum(np.abs(typical[1:-1]), np.abs(typical[2:]))
    last = np.flatnonzero(rises[:-2] & (typical[:-2] > _SHARP * after))
    # The tail of a blurred edge falls off as fast, but has far greater steps before it.
    sharp = [i for i in last if 2 * typical[i] > typical[: i + 1].max() and sum(rises[max(i - 3, 0) : i]) < 3]
    return int(sharp[-1]) + 1 if noise and sharp else 0
