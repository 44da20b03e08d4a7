"""Master darks and flats, from the biases, darks and flats that the user gave."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..model import Options, note, numeric
from ..model.image import Image

_RAY = 7.0  # Sigmas by which one exposure exceeds the others, at a cosmic ray or a star.
_BIAS = 0.01  # A dark that is shorter than this share of the exposure is a bias frame.
_SAME_TIME = 0.1  # Exposures that differ by less than this share are alike.


def masters(image: Image, options: Options) -> tuple[Array | None, Array | None]:
    """The dark, with the camera's offset in it, and the flat, without.

    Each has the image's axes, or is None.
    """
    bias = _mean("bias", _exposures("bias", options.bias, image))
    dark = _mean("dark", _darks(image, options, bias))
    return bias if dark is None else dark, _mean("flat", _flats(image, options, bias))


def _darks(image: Image, options: Options, bias: Array | None) -> Iterator[Array]:
    """The darks of the image's exposure if there are any, and otherwise all of them, scaled to it."""
    seconds = options.dark_exposures or [0.0] * len(options.dark)
    wanted = image.exposure or 0.0
    ratios = np.array([wanted / one if wanted and one > _BIAS * wanted else 1 for one in seconds])
    alike = np.abs(np.log(ratios)) < _SAME_TIME
    if len(ratios) and not alike.any():
        differ = f"the dark's exposure is {seconds[0]:g} s and the image's {wanted:g} s"
        if bias is None:
            raise ValueError(
                f"{differ}: give a dark of the same exposure, or a bias so that it can be scaled"
            )
        note("dark-scaled", f"{differ}, so its current was scaled")
    for array, ratio, same in zip(options.dark, ratios, alike, strict=True):
        if same or not alike.any():
            for dark in _exposures("dark", [array], image):
                yield dark if bias is None else bias + (dark - bias) * ratio


def _flats(image: Image, options: Options, bias: Array | None) -> Iterator[Array]:
    """The flats of the image's filter, each at the level of the first.

    Raw ones lose the bias. A single flat of floats is a master, which has lost it already.
    """
    filters = options.flat_filters or [""] * len(options.flat)
    pairs = zip(options.flat, filters, strict=True)
    arrays = [array for array, name in pairs if not (name and image.filter) or name == image.filter]
    if options.flat and not arrays:
        raise ValueError(
            f"the image's filter is {image.filter}, and no flat's is: give flats for that filter"
        )
    flats = _exposures("flat", arrays, image)
    first = next(flats, None)
    if first is None:
        return
    second = next(flats, None)
    zero = 0 if bias is None or (second is None and first.dtype.kind == "f") else bias
    yield (first := first - zero)
    if second is None:
        return
    level = np.nanmedian(first[..., ::3])
    for flat in (one - zero for part in ([second], flats) for one in part):
        yield flat * (level / np.nanmedian(flat[..., ::3]))


def _mean(name: str, exposures: Iterable[Array]) -> Array | None:
    """The mean of some exposures.

    Of three or more, a pixel's highest value is left out if it stands alone.
    """
    total: Any = 0.0
    squares: Any = 0.0
    highest: Any = -np.inf
    count = 0
    for exposure in exposures:
        values = exposure.astype(float)
        total = total + values
        squares = squares + values**2
        highest = np.maximum(highest, values)
        count += 1
    if count > 1:
        note("frames-averaged", f"the {name} is the mean of {count} frames")
    if count < 3:
        return np.asarray(total / count, np.float32) if count else None
    others = (total - highest) / (count - 1)
    variance = np.maximum(squares - highest**2 - (count - 1) * others**2, 0) / (count - 2)
    alone = highest - others > _RAY * np.sqrt(np.maximum(variance, np.nanmean(variance)))
    return np.asarray(np.where(alone, others, total / count), np.float32)


def _exposures(name: str, arrays: Sequence[ArrayLike], image: Image) -> Iterator[Array]:
    """Each exposure in these arrays. One is a plane, a plane for each channel, or has the image's shape."""
    shape = image.data.shape
    for array in arrays:
        values = numeric(name, np.atleast_1d(array))
        for letters in ("", "YX", "YXCS", image.axes):
            sides = [n if axis in letters else 1 for axis, n in zip(image.axes, shape, strict=True)]
            if [n for n in sides if n > 1] == [n for n in values.shape if n > 1]:
                yield values.reshape(sides)
                break
        else:
            if values.ndim <= 2:
                remedy = "give frames of the image's size, with one plane or one for each channel"
                raise ValueError(
                    f"{name} of shape {values.shape} does not fit an image of shape {shape}: {remedy}"
                )
            yield from _exposures(name, list(values), image)
