"""Borders that saw no scene: the zeros left by registration or deskewing, and a detector's dark lines.

Both end more abruptly than anything that came through a lens. That tells them from a dark
surround, whose zeros are true counts.
"""

import numpy as np

from ..arrays import Array

_INSIDE = 6  # Pixels past a border's end that are looked at.


def padding(pixels: Array) -> Array | None:
    """Zeros that reach in from the frame's edge and stop at a full level of light."""
    found, zero = None, None
    for axis, n in enumerate(pixels.shape):
        for way in (1, -1):
            lines = np.moveaxis(pixels, axis, -1)[..., ::way]
            if n <= 2 * _INSIDE or lines[..., 0].all():
                continue
            zero = pixels == 0 if zero is None else zero
            lengths = np.moveaxis(zero, axis, -1)[..., ::way].argmin(-1)
            if _ends_abruptly(lines, lengths) and _is_solid(np.moveaxis(zero, axis, -1)):
                found = np.zeros(pixels.shape, bool) if found is None else found
                np.moveaxis(found, axis, -1)[..., ::way] |= np.arange(n) < lengths[..., None]
                found |= zero.all(axis, keepdims=True)
                if _ends_in_part_pixels(lines, lengths):
                    last = np.where(lengths > 0, lengths, -1)
                    np.moveaxis(found, axis, -1)[..., ::way] |= np.arange(n) == last[..., None]
    return found


def _just_inside(lines: Array, lengths: Array) -> Array:
    """For each line that starts with zeros, the first values after them."""
    which = np.nonzero(np.atleast_1d((lengths > 0) & (lengths <= lines.shape[-1] - _INSIDE)))
    along = np.atleast_1d(lengths)[which][:, None] + np.arange(_INSIDE)
    return np.nan_to_num(np.atleast_2d(lines)[(*(i[:, None] for i in which), along)].astype(float))


def _ends_abruptly(lines: Array, lengths: Array) -> bool:
    inside = _just_inside(lines, lengths)
    if len(inside) < 8:
        return False
    zeros = np.mean(inside[:, 1:] == 0)
    by_chance = zeros / (1 - zeros + 1e-9) * lengths.size
    noisy = np.mean(inside[:, 2] != inside[:, 3]) > 0.3
    near, far = np.abs(inside[:, 1]), np.abs(inside[:, 3:]).mean(1)
    level = np.mean(near > 0.5 * far) > 0.6
    return bool(zeros < 0.25 and lengths.sum() > 5 * by_chance + 12 and noisy and level)


def _is_solid(zero: Array) -> bool:
    """Whether few zeros lie between the ends of the lines. Objects apart on a black field leave many."""
    zero = zero[~zero.all(-1)]
    ends = zero.argmin(-1).sum() + zero[..., ::-1].argmin(-1).sum()
    return bool(np.count_nonzero(zero) - ends < 0.25 * (zero.size - ends))


def _ends_in_part_pixels(lines: Array, lengths: Array) -> bool:
    """Whether resampling has mixed the padding into the first pixel after it."""
    first, second = np.abs(_just_inside(lines, lengths)[:, :2]).T
    shortfall = second - first
    return bool(shortfall.mean() > 0.03 * second.mean() + 4 * shortfall.std() / np.sqrt(len(first)))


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
    least, typical = steps[:, steps.shape[1] // 10], steps[:, steps.shape[1] // 2]
    if least.max() <= 0:
        return 0
    noise = np.median(np.abs(steps))
    rises = least > noise
    last = np.flatnonzero(
        rises[:-2] & (typical[:-2] > 2.5 * np.maximum(np.abs(typical[1:-1]), np.abs(typical[2:])))
    )
    # The tail of a blurred edge falls off as fast, but has far greater steps before it.
    sharp = [
        i for i in last if typical[i] > 0.5 * typical[: i + 1].max() and rises[max(i - 3, 0) : i].sum() < 3
    ]
    return int(sharp[-1]) + 1 if noise and sharp else 0
