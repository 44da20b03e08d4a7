"""The settings that a file's own metadata supplies."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Shape
from ..files import formats
from ..files.image import Image
from ..model.options import Options

log = logging.getLogger("fastdeblur")

_NAMES = {"T": "time", "E": "a spectrum", "R": "stage position", "C": "channels", "S": "colour"}


def relabelled(image: Image, axes: str | None, channel_axis: int | None, spacing: Any) -> Image:
    """The image with what the user has said about its axes and pixel size."""
    letters, shape = image.axes if axes is None else axes.upper(), image.data.shape
    repeated = any(letters.count(letter) > 1 for letter in "XYZC")
    if axes is not None and (
        len(letters) != len(shape) or set(letters) - set("XYZTCSERQ") or repeated or "X" not in letters
    ):
        raise ValueError(
            f"--axes needs one letter of TCZYXSE for each axis of shape {shape}, such as ZYX; not {axes!r}"
        )
    if channel_axis is not None:
        if not -len(shape) <= channel_axis < len(shape) or len(shape) < 3:
            raise ValueError(
                f"--channel-axis {channel_axis} is not a spare axis of an image of shape {shape}"
            )
        if letters[channel_axis] not in "CS":
            others = list(letters.replace("C", "Q"))
            others.pop(channel_axis if letters[channel_axis] not in "YX" else 0)
            others.insert(channel_axis % len(shape), "C")
            letters = "".join(others)
    if spacing is None:
        return replace(image, axes=letters)
    sizes = np.ravel(spacing).tolist()
    sizes = sizes * 2 if len(sizes) == 1 else sizes
    if len(sizes) > 3 or not all(0 < size < math.inf for size in sizes):
        raise ValueError(f"spacing must be positive sizes along Z,Y,X or Y,X, not {spacing!r}")
    unit = image.unit if image.spacing else "um"
    return replace(
        image,
        axes=letters,
        unit=unit,
        spacing=image.spacing | dict(zip("ZYX"[-len(sizes) :], sizes, strict=True)),
    )


def with_bands(image: Image, count: int) -> Image:
    """With a PSF for each of `count` bands, the axis of a cube that has as many holds channels."""
    sides = dict(zip(image.axes, image.data.shape, strict=True))
    letter = next((letter for letter in "EQ" if sides.get(letter) == count), None)
    if count == 1 or letter is None or channel_axis_of(image) is not None:
        return image
    log.info("there is a PSF for each of the %d bands, so each is restored alone", count)
    return replace(image, axes="C".join(image.axes.rsplit(letter, 1)))


def blurred_axes(image: Image, rank: int) -> tuple[Image, Shape]:
    """Where the axes that a PSF of `rank` axes blurs are. An unlabelled stack becomes Z if it must."""
    axes = image.axes
    if rank == 3 and "Z" not in axes and "Q" in axes:
        axes = "Z".join(axes.rsplit("Q", 1))
        log.warning(
            "the file does not say what its stack is; the 3D PSF takes it as Z (--axes says otherwise)"
        )
    elif any(letter == "Q" and n > 1 for letter, n in zip(axes, image.data.shape, strict=True)):
        log.warning(
            "the file does not say what its stack is, so it goes plane "
            "by plane (for depth: --axes ZYX and a 3D PSF)"
        )
    elif rank < 3 and "Z" in axes:
        log.info("the PSF is 2D, so the z-stack goes plane by plane")
    wanted = "ZYX"[-rank:]
    if rank > 3 or any(letter not in axes for letter in wanted):
        others = " and ".join(_NAMES[letter] for letter in axes if letter in _NAMES)
        raise ValueError(
            f"the PSF has {rank} axes but the image's are "
            f"{axes}{f', of which {others} must not be blurred' if others else ''}: "
            "give a PSF with fewer, or say with --axes which one is Z"
        )
    if sorted(wanted, key=axes.index) != list(wanted):
        raise ValueError(f"the axes Z, Y and X must come in that order, as the PSF's do; --axes gave {axes}")
    return replace(image, axes=axes), tuple(axes.index(letter) for letter in wanted)


def channel_axis_of(image: Image) -> int | None:
    return next((image.axes.index(letter) for letter in "CS" if letter in image.axes), None)


def completed(options: dict[str, Any], image: Image, blurred: Shape) -> Options:
    """`deblur`'s keywords, with what the user left out taken from the file, and maps read from theirs."""
    taken = set()
    options = {**options, "channel_axis": channel_axis_of(image), "spacing": None}
    letters = [image.axes[axis] for axis in blurred]
    if all(letter in image.spacing for letter in letters):
        options["spacing"] = tuple(image.spacing[letter] for letter in letters)
        log.info(
            "pixel size along %s: %s %s",
            "".join(letters),
            " x ".join(f"{s:.4g}" for s in options["spacing"]),
            image.unit,
        )
    for name in ("gain", "read_noise", "saturation"):
        if options.get(name) is None and name in image.instrument and options.get("gain") != "auto":
            options[name] = image.instrument[name]
            taken.add(name)
            log.info("took %s %g from the file", name.replace("_", " "), options[name])
    for name in ("mask", "background"):
        if isinstance(options.get(name), str | Path):
            options[name] = _map(Path(options[name]))
    return replace(Options.checked(**options), from_file=frozenset(taken))


def _map(path: Path) -> Any:
    data = formats.open_image(path).data
    if math.prod(data.shape) <= 1 << 24:
        return np.asarray(data)
    try:
        import dask.array as da
    except ImportError:
        return np.asarray(data)
    chunks = (*[1] * (data.ndim - 2), 2048, 2048)[-data.ndim :]
    return da.from_array(data, chunks, name=False, meta=np.empty((0,) * data.ndim, data.dtype))
