"""Whether an image is a raw colour mosaic, and which pattern it has."""

import numpy as np

from ..arrays import Array, window_at
from ..model import Finding, Options, note, say
from ..model.image import Image, channel_axis_of
from ..model.options import BAYER
from ..operators import soften

_BLOCK = 16  # The side of the blocks in which the sites are compared.
_SIGMAS = 12  # The standard errors by which a site must stand out.
_ALIKE = 0.2  # The green sites differ by at most this share of the greatest difference.
_UNLIKE = 0.05  # Two sites are not both green if they differ by this share more than the others could.
# A grey sensor's odd and even rows differ too, but by less than these.
_OVER_NOISE = 1.0  # In sigmas of the noise.
_OF_LIGHT = 0.01  # As a share of the light.
_GIVE = "give the pattern, as in debayer='RGGB' (--debayer RGGB)"


def pattern_of(image: Image, options: Options) -> tuple[str, bool]:
    """The pattern of a mosaic, or "" for any other image; and whether the output is to be in colour."""
    asked = image.camera_raw if options.debayer is None else options.debayer
    if not _is_flat_and_grey(image):
        if options.debayer:
            raise ValueError(
                f"debayer needs a raw mosaic of one channel, not an image with axes {image.axes}"
            )
        return "", False
    stated = asked if isinstance(asked, str) else image.mosaic
    if stated:
        _require_restorable(stated, bool(asked))
    levels = site_levels(image) if asked or _seeks(options) else None
    outcome = "its three bands are restored, and the output is " + (
        "in colour" if asked else "a mosaic too (debayer gives RGB)"
    )
    if stated:
        pattern = _as_pixels_show(stated, levels, by_user=isinstance(asked, str))
        note("mosaic", f"a raw colour mosaic ({pattern}): {outcome}")
        return pattern, bool(asked)
    if levels is None:
        if asked:
            raise ValueError(f"neither the file nor the pixels show a colour mosaic: {_GIVE}")
        return "", False
    pattern = min(("RGGB", "GRBG"), key=lambda one: _unlike_greens(one, levels))
    evidence = f"the pixels show a Bayer colour mosaic: {outcome}"
    if asked:
        evidence += f"; they cannot tell red from blue, so {pattern} was assumed"
    say(
        Finding("mosaic-guessed", evidence, _GIVE if asked else "--no-find-flaws takes it as grey", not asked)
    )
    return pattern, bool(asked)


def may_be_mosaic(image: Image, options: Options) -> bool:
    """Whether a run under these options would find a pattern in the pixels."""
    return _is_flat_and_grey(image) and _seeks(options) and site_levels(image) is not None


def _is_flat_and_grey(image: Image) -> bool:
    last_two = image.axes.endswith("YX") and min(image.data.shape[-2:]) > 1
    return last_two and channel_axis_of(image) is None and "Z" not in image.axes


def _seeks(options: Options) -> bool:
    return options.find_flaws and not options.as_stated


def _require_restorable(pattern: str, in_colour: bool) -> None:
    """Refuse any pattern but one of 2 x 2 sites, with three colours of which one lies on a diagonal."""
    known = (
        len(pattern) == 4
        and len(set(pattern)) == 3
        and (pattern[0] == pattern[3] or pattern[1] == pattern[2])
    )
    if not known or (in_colour and pattern not in BAYER):
        name = "X-Trans" if len(pattern) == 36 else pattern
        raise ValueError(
            f"its colour pattern is {name}, which is no Bayer mosaic: convert it to linear RGB first"
        )


def _unlike_greens(pattern: str, levels: Array) -> float:
    """How far the two sites that a pattern calls alike differ, as a share of the greatest difference."""
    first, second = (0, 3) if pattern[0] == pattern[3] else (1, 2)
    return float(abs(levels[first] - levels[second]) / np.ptp(levels))


def _as_pixels_show(pattern: str, levels: Array | None, by_user: bool) -> str:
    """Programs disagree on whether a file's pattern starts at its first row or its last. The pixels tell."""
    turned = pattern[2:] + pattern[:2]
    if levels is None or _unlike_greens(pattern, levels) < _UNLIKE + 3 * _unlike_greens(turned, levels):
        return pattern
    if by_user:
        raise ValueError(
            f"the pixels' green sites are not those of {pattern}: try {turned} or {turned[::-1]}"
        )
    note("mosaic-turned", f"the file says {pattern}, but the pixels show that its rows are the other way up")
    return turned


def site_levels(image: Image) -> Array | None:
    """How far each site lies above its neighbours, if they show a mosaic; or else None.

    They do if the two sites on one diagonal are alike, and another stands out from them everywhere.
    """
    if min(image.data.shape[-2:]) < 4 * _BLOCK:
        return None
    sides = [min(n, 512) // _BLOCK * _BLOCK for n in image.data.shape[-2:]]
    starts = [(n - side) // 4 * 2 for n, side in zip(image.data.shape[-2:], sides, strict=True)]
    crop = image.data[(*[0] * (image.data.ndim - 2), *window_at(starts, sides))]
    values = np.asarray(crop, float)
    if not (finite := np.isfinite(values)).all():
        values = np.where(finite, values, np.median(values[finite]) if finite.any() else 0)
    means = [values[y::2, x::2].mean() for y in (0, 1) for x in (0, 1)]
    if np.ptp(means) <= 0.25 * _OF_LIGHT * abs(np.mean(means)):
        return None
    detail = values - soften(values[None])[0]
    blocks = detail.reshape(-1, _BLOCK // 2, 2, sides[1] // _BLOCK, _BLOCK // 2, 2).mean((1, 4))
    sites = blocks.transpose(0, 2, 1, 3).reshape(-1, 4)
    levels = np.median(sites, axis=0)
    error = np.median(np.abs(sites - levels)) * 2 / len(sites) ** 0.5
    if (difference := np.ptp(levels)) <= _SIGMAS * error:
        return None
    greens = min(_unlike_greens(pattern, levels) for pattern in ("RGGB", "GRBG"))
    noise = 1.05 * np.median(np.abs(values[:, 2:] - values[:, :-2]))
    least = max(_OVER_NOISE * noise, _OF_LIGHT * abs(np.median(values)), 1e-6 * np.abs(values).max())
    return levels if difference > least and greens < _ALIKE else None
