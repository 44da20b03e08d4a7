"""From what a user passes as `psf` to PSF values, before the image's pixels are looked at."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Shape, StrPath
from ..model import checked_psf, numeric
from ..model.image import Image, channel_axis_of, channel_count, of_channel, spacing_along
from . import pictures, specs
from .annotated import AnnotatedPsf, PendingPsf, Scaled, Varying
from .microscope import Optics, blurred_letters, example, immersion_for, known_parameters, lacking, optics_for
from .shapes import gaussian
from .specs import Spec
from .transform import clean

PsfLike = ArrayLike | StrPath | Varying | Sequence[ArrayLike | StrPath | Varying]


def psfs_for(
    given: Any, image: Image, tidied: bool = False, vary: bool = False, channels: list[int] | None = None
) -> list[AnnotatedPsf]:
    """Make one PSF, or one for each channel. Of `image`, only the shape and the metadata are used.

    `given` is what the user passed, with a `Spec` for each text or path.
    `tidied` applies `clean` to arrays and files. With `vary`, one from a file of beads or stars may
    change over the field. Optics are taken for these `channels`; by default, for all.
    """
    items = _one_a_channel(given, image)
    count = channel_count(image)
    channels = list(range(count)) if channels is None else channels
    psfs = []
    for number, item in enumerate(items):
        if isinstance(item, Varying):
            psfs.append(AnnotatedPsf(item._psf.values, item._psf.field, scale=item._scale, on_grid=True))
        elif isinstance(item, Spec):
            pending = channels
            if len(items) > 1:  # A channel that is not wanted may have no optics of its own.
                pending = [number if number in channels else channels[0]]
            if len(items) == len(channels):
                pending = [channels[number]]
            psfs += _from_spec(item, image, pending, tidied, vary)
        else:
            psfs.append(_from_array(clean(item) if tidied else item, image))
    if len({psf.values.ndim for psf in psfs}) > 1:
        raise ValueError("the channels' PSFs must all have the same number of axes")
    return psfs


def with_beads(psfs: list[AnnotatedPsf], spec: Spec | None, image: Image) -> list[AnnotatedPsf]:
    """Give each channel's PSF the places of its beads, if there is the `spec` of a picture of beads."""
    if spec is None:
        return psfs
    beads = pictures.from_picture(spec, image, False, False)
    count = channel_count(image)
    if len(beads) != count:
        raise ValueError(f"{spec.path} has beads in {len(beads)} channel(s), but the image has {count}")
    psfs = psfs * count if len(psfs) == 1 else psfs
    return [replace(psf, points=one.points) for psf, one in zip(psfs, beads, strict=False)]


def _one_a_channel(given: Any, image: Image) -> list[Any]:
    """List the PSFs that the user gave: one for all channels, or one for each."""
    listed = isinstance(given, list | tuple) and len(given) > 0
    axis = channel_axis_of(image)
    if isinstance(given, Spec | Varying):
        return [given]
    if listed and any(isinstance(item, Spec | Varying) for item in given):
        return list(given)
    if axis is None:
        return [given]
    others = image.data.ndim - 1
    if listed and np.ndim(given[0]) >= min(others, 2):
        return list(given)
    if (array := numeric("psf", given)).ndim > others:
        return list(np.moveaxis(array, axis if array.shape[axis] == channel_count(image) else 0, 0))
    return [array]


def _from_array(array: ArrayLike, image: Image, source: str = "array") -> AnnotatedPsf:
    values, findings = checked_psf(array)
    others = image.data.ndim - (channel_axis_of(image) is not None)
    sides = [values.shape[axis] for axis in _without_spare_axes(np.shape(array), image.data.shape, others)]
    psf = AnnotatedPsf(values.reshape(sides), source=source, findings=tuple(findings))
    return replace(psf, scale=array.scale, on_grid=array.on_grid) if isinstance(array, Scaled) else psf


def _without_spare_axes(shape: Shape, image: Shape, most: int) -> list[int]:
    """The axes of a PSF to keep: a single plane is a 2D PSF, wherever it came from."""
    kept = list(range(len(shape)))
    most = min(most, 3)
    while len(kept) > 2 and shape[kept[0]] == 1:
        kept.pop(0)
    for axis in [axis for axis in kept if shape[axis] == 1][: max(len(kept) - most, 0)]:
        kept.remove(axis)
    if len(kept) > most:
        remedy = f"it can have up to {most}; for a single plane, pass the PSF's focal plane"
        raise ValueError(f"psf of shape {shape} has too many axes for an image of shape {image}: {remedy}")
    return kept


def _from_spec(spec: Spec, image: Image, channels: list[int], tidied: bool, vary: bool) -> list[AnnotatedPsf]:
    """Make the PSFs that a spec describes. One that needs the image's pixels is only a stand-in for now."""
    if spec.name in specs.SHAPES:
        return [_from_array(specs.SHAPES[spec.name](**spec.values), image, spec.name)]
    if spec.path:
        return pictures.from_picture(spec, image, tidied, vary)
    if spec.name in specs.MICROSCOPES:
        return [
            replace(AnnotatedPsf.of(optics_for(spec, image, c), False), pending=PendingPsf())
            for c in channels
        ]
    if spec.name == "auto":
        return [_automatic(image, channel) for channel in channels]
    # Beads fill a stack; stars are in every frame of a series or a cube.
    deep = blurred_letters(image) == "ZYX" or ("Q" in image.axes and spec.name == "beads")
    return [_stand_in(spec.name, 3 if deep else 2, PendingPsf(spec.values.get("size")))]


def _stand_in(source: str, rank: int, pending: PendingPsf) -> AnnotatedPsf:
    return AnnotatedPsf(gaussian([1] * rank), source=source, pending=pending)


def automatic(image: Image, channel: int) -> tuple[Optics | None, str]:
    """The file's optics if they are complete; or else what they lack, if it has any."""
    model = of_channel(image, "microscope", channel) or "widefield"
    parameters = known_parameters(model, image, channel) if model in specs.MICROSCOPES else {}
    if not parameters and not ("microscope" in image.instrument or image.origin == "microscopy"):
        return None, ""
    model = model if model in specs.MICROSCOPES else "widefield"
    missing = [
        name for name in lacking(model, parameters) if name != "index" or not immersion_for(model, parameters)
    ]
    sized = image.unit == "um" and spacing_along(image, blurred_letters(image)) is not None
    if sized and not missing:
        return optics_for(Spec(model, {}), image, channel, quietly=True), ""
    flags = [example(model, missing)] if missing else []
    if not sized:
        missing = [*missing, "the pixel size"]
        flags = [*flags, "--spacing"]
    remedy = f"to compute the PSF, give {' and '.join(flags)} with your own values"
    return None, f"the file lacks {', '.join(missing)}: {remedy}"


def _remedy(image: Image) -> str:
    """What to give, in the terms of the file's own field, if the image cannot tell its PSF."""
    if image.origin == "astronomy":
        return "give --psf stars:FILE, a star's FILE with --clean-psf, or the seeing in pixels (moffat:4)"
    if image.encoding.white:
        return "give --psf the blur in pixels: soft (gaussian:1.5), unfocused (disc:3), shaken (motion:9,30)"
    optics = "widefield:na=1.4,wavelength=520,index=1.515"
    return f"give --psf a file, beads:FILE, the optics ({optics}) or a shape (gaussian:1.5)"


def _automatic(image: Image, channel: int) -> AnnotatedPsf:
    optics, advice = automatic(image, channel)
    if optics is None:
        sharp = image.origin == "astronomy" or bool(image.encoding.white)  # A limb, or a photograph's edges.
        pending = PendingPsf(lacks=advice, remedy=_remedy(image), sharp=sharp)
        return _stand_in("auto", len(blurred_letters(image)), pending)
    pending = PendingPsf(guessed=not of_channel(image, "microscope", channel))
    return replace(AnnotatedPsf.of(optics, whole=False), source="auto", pending=pending)
