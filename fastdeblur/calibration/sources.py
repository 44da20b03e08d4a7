"""From what a user passes as `psf` to PSF values, before the image's pixels are looked at."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Shape
from ..files.image import Image
from ..model.checks import checked_psf, numeric
from ..operators.psf import Psf
from ..psf import Varying, clean, gaussian
from . import pictures, specs
from .optics import blurred_letters, example, known_figures, lacking, optics_for
from .specs import Spec


def psfs_for(given: Any, image: Image, tidied: bool = False, vary: bool = False) -> list[Psf]:
    """One PSF, or one a channel. Of `image`, only the shape and the metadata are used.

    `tidied` applies `clean` to arrays and files. With `vary`, one from a file of beads or stars may
    change over the field.
    """
    items, channels = _one_a_channel(given, image), _channels(image)
    psfs = []
    for number, item in enumerate(items):
        if isinstance(item, Varying):
            psfs.append(item._psf)
        elif isinstance(item, str | os.PathLike):
            wanted = [number] if len(items) > 1 else list(range(channels))
            psfs += _from_spec(specs.parse(item), image, wanted, tidied, vary)
        else:
            psfs.append(_from_array(clean(item) if tidied else item, image))
    if len({psf.values.ndim for psf in psfs}) > 1:
        raise ValueError("the channels' PSFs must all have the same number of axes")
    return psfs


def _channel_axis(image: Image) -> int | None:
    return next((image.axes.index(letter) for letter in "CS" if letter in image.axes), None)


def _channels(image: Image) -> int:
    axis = _channel_axis(image)
    return 1 if axis is None else int(image.data.shape[axis])


def _one_a_channel(given: Any, image: Image) -> list[Any]:
    listed, axis = isinstance(given, list | tuple) and len(given) > 0, _channel_axis(image)
    if isinstance(given, str | os.PathLike | Varying):
        return [given]
    if listed and any(isinstance(item, str | os.PathLike | Varying) for item in given):
        return list(given)
    if axis is None:
        return [given]
    others = image.data.ndim - 1
    if listed and np.ndim(given[0]) >= min(others, 2):
        return list(given)
    if (array := numeric("psf", given)).ndim > others:
        return list(np.moveaxis(array, axis if array.shape[axis] == _channels(image) else 0, 0))
    return [array]


def _from_array(array: Any, image: Image, source: str = "array") -> Psf:
    values, findings = checked_psf(array)
    kept = _without_spare_axes(
        np.shape(array), image.data.shape, image.data.ndim - (_channel_axis(image) is not None)
    )
    return Psf(values.reshape([values.shape[axis] for axis in kept]), source=source, findings=tuple(findings))


def _without_spare_axes(shape: Shape, image: Shape, most: int) -> list[int]:
    """The axes of a PSF to keep: a single plane is a 2D PSF, wherever it came from."""
    kept, most = list(range(len(shape))), min(most, 3)
    while len(kept) > 2 and shape[kept[0]] == 1:
        kept.pop(0)
    for axis in [axis for axis in kept if shape[axis] == 1][: max(len(kept) - most, 0)]:
        kept.remove(axis)
    if len(kept) > most:
        raise ValueError(
            f"psf of shape {shape} has too many axes for an image of shape {image}: "
            f"it can have up to {most}; for a single plane, pass the PSF's focal plane"
        )
    return kept


def _from_spec(spec: Spec, image: Image, channels: list[int], tidied: bool, vary: bool) -> list[Psf]:
    if spec.name in specs.SHAPES:
        return [_from_array(specs.SHAPES[spec.name](**spec.values), image, spec.name)]
    if spec.path:
        return pictures.from_file(spec, image, tidied, vary)
    if spec.name in specs.MICROSCOPES:
        return [replace(optics_for(spec, image, c).psf(whole=False), pending=True) for c in channels]
    if spec.name == "auto":
        return [_automatic(image, channel) for channel in channels]
    # Beads fill a stack; stars are in every frame of a series or a cube.
    deep = "Z" in image.axes or ("Q" in image.axes and (spec.name == "beads" or "Z" in image.spacing))
    return [_stand_in(spec.name, 3 if deep else 2, spec.values)]


def _stand_in(source: str, rank: int, facts: dict[str, Any]) -> Psf:
    return Psf(gaussian([1] * rank), source=source, facts=facts, pending=True)


def _automatic(image: Image, channel: int) -> Psf:
    """From the file's optics if they are complete; otherwise the image itself must tell."""
    letters, kind = blurred_letters(image), image.instrument.get("microscope")
    kind = kind[channel % len(kind)] if isinstance(kind, list) else kind
    model = kind or "widefield"
    figures = known_figures(model, image, channel) if model in specs.MICROSCOPES else {}
    if not figures:
        return _stand_in("auto", len(letters), {})
    sized = image.unit == "um" and all(axis in image.spacing for axis in letters)
    if not (missing := lacking(model, figures)) and sized:
        psf = optics_for(Spec(model, {}), image, channel).psf(whole=False)
        return replace(psf, source="auto", facts={"guessed": not kind}, pending=True)
    flags = [example(model, missing)] * bool(missing) + ["--spacing"] * (not sized)
    lack = " and ".join(missing + ["the pixel size"] * (not sized))
    advice = f"the file lacks {lack}: to compute the PSF, give {' and '.join(flags)} with your own figures"
    return _stand_in("auto", len(letters), {"advice": advice})
