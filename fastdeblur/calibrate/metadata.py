"""The settings that a file's own metadata supplies."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Shape
from ..model import Finding, Options, note
from ..model.image import (
    BY_CHANNEL,
    Image,
    channel_axis_of,
    channel_count,
    channel_label,
    nth,
    of_channel,
    only_channels,
    spacing_along,
    unlabelled_axes,
)
from ..model.names import names_transmitted_light
from ..model.options import checked_number
from ..model.setup import Setup
from ..psf.annotated import AnnotatedPsf
from .layout import checked_channel_axis

_NAMES = {"T": "time", "E": "a spectrum", "R": "stage position", "C": "channels", "S": "colour", "H": "views"}
_UNSAID = "the file does not say what its stack is"
_MOST_BANDS = 16


def as_stated(image: Image, options: Options, axes: str | None = None) -> Image:
    """Apply what the user has said about an image's axes and pixel size."""
    if options.setup is not None and options.spacing is None:
        image = _with_saved_spacing(image, options.setup)
    return with_sweep(relabelled(image, axes, options.channel_axis, options.spacing))


def _with_saved_spacing(image: Image, setup: Setup) -> Image:
    """Fill in a set-up's pixel size. It changes with the zoom and the step, so a file's own comes first."""
    saved = dict(zip("XYZ", setup.spacing[::-1], strict=False))
    if not saved or (image.spacing and image.unit != "um"):
        return image
    if setup.spacing_overrules_file:
        return replace(image, unit="um", spacing=image.spacing | saved)
    image = replace(image, unit="um", spacing=saved | image.spacing)
    if not (
        axes := [
            axis for axis, size in saved.items() if not math.isclose(size, image.spacing[axis], rel_tol=0.02)
        ]
    ):
        return image
    theirs, ours = (", ".join(f"{sizes[axis]:.4g}" for axis in axes) for sizes in (image.spacing, saved))
    evidence = f"the pixels of {setup.subject} are {theirs} um along {', '.join(axes)}"
    evidence += f", and not {ours} as in {setup.name}"
    finding = Finding("setup-contradicted", evidence, "the file was believed, and --spacing overrules both")
    return replace(image, findings=(*image.findings, finding))


def relabelled(image: Image, axes: str | None, channel_axis: int | None, spacing: ArrayLike | None) -> Image:
    """The image with what the user has said about its axes and pixel size."""
    letters = image.axes if axes is None else axes.upper()
    shape = image.data.shape
    repeated = any(letters.count(letter) > 1 for letter in "XYZC")
    unknown = set(letters) - set("XYZTCSERHQ")
    if axes is not None and (len(letters) != len(shape) or unknown or repeated or "X" not in letters):
        raise ValueError(
            f"--axes needs a letter of TCZYXSE for each axis of {shape}, as in ZYX; not {axes!r}"
        )
    if channel_axis is not None:
        if not -len(shape) <= channel_axis < len(shape) or len(shape) < 3:
            raise ValueError(f"--channel-axis {channel_axis} is not a spare axis of an image of {shape}")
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
    given = dict(zip("ZYX"[-len(sizes) :], sizes, strict=True))
    return replace(image, axes=letters, unit=unit, spacing=image.spacing | given)


def with_sweep(image: Image) -> Image:
    """Make channels of a spectrum's bands, if each has a wavelength of its own."""
    if image.axes.count("E") != 1 or channel_axis_of(image) is not None:
        return image
    count = image.data.shape[image.axes.index("E")]
    waves = (image.instrument.get(key, ()) for key in ("wavelength", "excitation"))
    swept = [its for its in waves if len(its) == count]
    if count == 1 or not swept:
        return image
    instrument = {k: v * count if k in BY_CHANNEL and len(v) == 1 else v for k, v in image.instrument.items()}
    names = tuple(f"{wave:g} nm" for wave in swept[0])
    axes = image.axes.replace("E", "C")
    return replace(image, axes=axes, channels=names, instrument=instrument, colours=())


def with_channels(image: Image, picks: list[int | str]) -> Image:
    """Only the channels that are picked by number or name; all, with no `picks`."""
    count = channel_count(image)
    numbers = []
    for pick in picks:
        keys = [(str(n), *(name.upper() for name in image.channels[n : n + 1])) for n in range(count)]
        matches = [number for number, its in enumerate(keys) if str(pick).upper() in its]
        if not matches:
            listed = "; ".join(channel_label(image.channels, number) for number in range(count))
            raise ValueError(f"the image has no channel {pick!r}; --channel can pick from: {listed}")
        numbers.append(matches[0])
    return only_channels(image, list(dict.fromkeys(numbers))) if picks else image


def transmitted(image: Image) -> list[int]:
    """The channels of transmitted light, unless all are. Vendors often mark one only by its name."""
    found = []
    for number in range(channel_count(image)):
        name = nth(image.channels, number) or ""
        named = names_transmitted_light(name) and not of_channel(image, "wavelength", number)
        if named or of_channel(image, "microscope", number) == "transmitted":
            found.append(number)
    return found if len(found) < channel_count(image) else []


def with_bands(image: Image, psfs: list[AnnotatedPsf]) -> Image:
    """Make channels of a cube's bands, if there is a PSF for each or one is to be measured on each."""
    if channel_axis_of(image) is not None:
        return image
    own = psfs[0].pending and psfs[0].values.ndim == 2 and image.origin == "astronomy" and len(psfs) == 1
    for letter, count in reversed(list(zip(image.axes, image.data.shape, strict=True))):
        if letter in "EQ" and count > 1 and (count == len(psfs) or (own and count <= _MOST_BANDS)):
            note("bands-apart", f"each of the {count} bands has its own PSF, and is restored alone")
            return replace(image, axes="C".join(image.axes.rsplit(letter, 1)))
    return image


def blurred_axes(image: Image, rank: int) -> tuple[Image, Shape]:
    """Find the axes that a PSF of `rank` axes blurs. An unlabelled stack becomes Z if it must."""
    axes = image.axes
    if rank == 3 and "Z" not in axes and "Q" in axes:
        axes = "Z".join(axes.rsplit("Q", 1))
        note("axes-guessed", f"{_UNSAID}; the 3D PSF takes it as Z (--axes says otherwise)")
    elif any(letter == "Q" and n > 1 for letter, n in zip(axes, image.data.shape, strict=True)):
        note("axes-guessed", f"{_UNSAID}, so it goes plane by plane (for depth: --axes ZYX and a 3D PSF)")
    elif rank < 3 and "Z" in axes and image.data.shape[axes.index("Z")] > 1:
        note("plane-by-plane", "the PSF is 2D, so the z-stack goes plane by plane")
    wanted = "ZYX"[-rank:]
    if rank > 3 or any(letter not in axes for letter in wanted):
        others = " and ".join(_NAMES[letter] for letter in axes if letter in _NAMES)
        own = f"{axes}, of which {others} must not be blurred" if others else axes
        remedy = "give a PSF with fewer, or say with --axes which one is Z"
        raise ValueError(f"the PSF has {rank} axes but the image's are {own}: {remedy}")
    if sorted(wanted, key=axes.index) != list(wanted):
        raise ValueError(f"the axes Z, Y and X must come in that order, as the PSF's do; --axes gave {axes}")
    return replace(image, axes=axes), tuple(axes.index(letter) for letter in wanted)


def time_axis_of(image: Image) -> int | None:
    """The axis of time or, without one, the first that the file does not name. None if it has one frame."""
    for letter in "TQ":
        for axis, length in enumerate(image.data.shape):
            if image.axes[axis] == letter and length > 1:
                return axis
    return None


def completed(options: Options, image: Image, blurred: Shape) -> Options:
    """Add the pixel size and the camera that the image's metadata give, wherever the user left them out."""
    letters = "".join(image.axes[axis] for axis in blurred)
    if sizes := spacing_along(image, letters):
        note(
            "pixel-size", f"pixel size along {letters}: {' x '.join(f'{s:.4g}' for s in sizes)} {image.unit}"
        )
    unstated = [name for name in ("gain", "read_noise", "saturation") if getattr(options, name) is None]
    taken = {name: float(image.instrument[name]) for name in unstated if name in image.instrument}
    if options.gain == "auto":
        taken = {}
    for name, value in taken.items():
        note("from-file", f"took {name.replace('_', ' ')} {value:g} from the file")
    camera: Any = {name: checked_number(name, value) for name, value in taken.items()}
    return replace(
        options, channel_axis=channel_axis_of(image), spacing=sizes, from_file=frozenset(taken), **camera
    )


def plain_image(pixels: Any, mask: Any, options: Options) -> Image:
    """Wrap an array, with the channel axis and the pixel size that the user gave."""
    channel_axis = checked_channel_axis(options.channel_axis, pixels.shape)
    sizes = list(options.spacing or ())
    axes = unlabelled_axes(pixels.ndim - (channel_axis is not None))
    if channel_axis is not None:
        axes = f"{axes[:channel_axis]}C{axes[channel_axis:]}"
        if len(sizes) == pixels.ndim:
            del sizes[channel_axis]
    return Image(pixels, axes, dict(zip("XYZ", sizes[::-1], strict=False)), origin="array", mask=mask)
