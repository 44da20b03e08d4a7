"""The PSF that a spec such as ``gaussian:1.5``, or a file, stands for on a given image."""

import inspect
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import psf as models
from ..arrays import Array
from ..files import formats
from ..files.image import Image
from ..model.checks import numeric
from ..psf.optics import whole_size

log = logging.getLogger("fastdeblur")

_SHAPES = ("gaussian", "moffat", "airy", "disc", "box", "motion")
_OPTICS = ("widefield", "confocal")
_MEASURED = ("beads", "stars")
EXAMPLES = (
    "gaussian:1.5, moffat:3,2.5, airy:2, disc:3, box:7, motion:9,30, "
    "widefield:na=1.4,wavelength=520,index=1.515, beads:FILE or stars"
)


@dataclass(frozen=True)
class Spec:
    """`name` is a model's, or ``"file"``."""

    name: str
    values: dict[str, Any]
    path: Path | None = None


def parse(text: str | os.PathLike[str]) -> Spec:
    name, _, rest = str(text).partition(":")
    name = name.strip().lower().replace("disk", "disc")
    if name in _MEASURED and not os.path.exists(text):
        source, _, size = f",{rest}".partition(",size=")
        if source[1:] and not os.path.exists(source[1:]):
            raise ValueError(f"psf: {source[1:]} does not exist")
        return Spec(
            name, {"size": _number(text, size)} if size else {}, Path(source[1:]) if source[1:] else None
        )
    if os.path.exists(text):
        return Spec("file", {}, Path(text))
    if name not in _SHAPES + _OPTICS:
        raise ValueError(f"psf {str(text)!r} is neither a file nor a model; models are written as {EXAMPLES}")
    items = [item.rpartition("=") for item in rest.split(",") if item.strip()]
    listed = [_number(text, value) for key, _, value in items if not key]
    named = {key.strip().lower(): _number(text, value) for key, _, value in items if key}
    signature = inspect.signature(getattr(models, name))
    try:
        bind: Callable[..., Any] = signature.bind_partial if name in _OPTICS else signature.bind
        spec = Spec(
            name, bind(*([listed] if name == "gaussian" and len(listed) > 1 else listed), **named).arguments
        )
        if name in _SHAPES:
            getattr(models, name)(**spec.values)
    except TypeError:
        raise ValueError(
            f"psf {text!r}: {name} takes {', '.join(signature.parameters)}; for example {EXAMPLES}"
        ) from None
    return spec


def _number(spec: object, text: str) -> Any:
    try:
        return [float(part) for part in text.split("x")] if "x" in text else float(text)
    except ValueError:
        raise ValueError(f"psf {spec!r}: {text!r} is not a number") from None


def build(
    given: Any, image: Image | None, spacing: dict[str, float], channels: int, clean: bool
) -> list[Array]:
    """One PSF, or one a channel, on pixels of `spacing`. `given` is a spec, a path, an array or a list."""
    listed = (
        isinstance(given, list | tuple)
        and given
        and (isinstance(given[0], str | os.PathLike) or np.ndim(given[0]) >= 2)
    )
    psfs = []
    for number, one in enumerate(given if listed else [given]):
        if not isinstance(one, str | os.PathLike):
            found = [numeric("psf", one)]
        elif (spec := parse(one)).name in _SHAPES:
            found = [getattr(models, spec.name)(**spec.values)]
        elif spec.name in _OPTICS:
            wanted = [number] if listed and len(given) > 1 else range(channels)
            found = [_from_optics(spec, image, spacing, channel) for channel in wanted]
        else:
            found = _from_picture(spec, image, spacing, clean)
        psfs += (
            [models.clean(psf) for psf in found]
            if clean and not isinstance(one, str | os.PathLike)
            else found
        )
    return psfs


def _from_optics(spec: Spec, image: Image | None, spacing: dict[str, float], channel: int) -> Array:
    values, known = dict(spec.values), image.instrument if image else {}
    for name in ("na", "wavelength", "index", *["excitation"] * (spec.name == "confocal")):
        if name not in values and name in known:
            values[name] = (
                known[name][channel % len(known[name])] if isinstance(known[name], list) else known[name]
            )
            log.info("took %s %g from the file", name, values[name])
    if missing := [name for name in ("na", "wavelength", "index") if name not in values]:
        raise ValueError(
            f"the {spec.name} PSF needs {' and '.join(missing)}, which the file does not give: "
            f"write --psf {spec.name}:na=1.4,wavelength=520,index=1.515 with your own figures"
        )
    stack = "Z" in image.axes or "Q" in image.axes if image else "Z" in spacing
    axes = "ZYX" if stack and (image is None or "Z" in image.axes or "Z" in spacing) else "YX"
    if any(axis not in spacing for axis in axes) or (image is not None and image.unit != "um"):
        raise ValueError(
            f"the {spec.name} PSF needs the pixel size along {axes}: give --spacing in micrometres"
        )
    values = {"spacing": [spacing[axis] for axis in axes], **values}
    if spec.name == "widefield" and "size" not in values and image is not None and axes == "ZYX":
        letters = image.axes if "Z" in image.axes else "Z".join(image.axes.rsplit("Q", 1))
        sides = [image.data.shape[letters.index(axis)] for axis in axes]
        values["size"] = whole_size(values["na"], values["index"], values["spacing"], sides)
    psf: Array = getattr(models, spec.name)(**values)
    return psf


def _from_picture(spec: Spec, image: Image | None, spacing: dict[str, float], clean: bool) -> list[Array]:
    source = formats.read(spec.path) if spec.path else image
    if source is None:
        raise ValueError(f"say which image to measure: {spec.name}:FILE")
    if spec.path is None:  # The middle of a huge image has points enough.
        sides = [slice(max(n // 2 - 2048, 0), n // 2 + 2048) for n in source.data.shape]
        data = np.asarray(
            source.data[tuple(slice(1) if a in "TRE" else s for a, s in zip(source.axes, sides, strict=True))]
        )
    else:
        data = source.data
    axes = source.axes
    if "S" in axes:
        data, axes = data.mean(axes.index("S")), axes.replace("S", "")
    if spec.name in _MEASURED:
        data = data[tuple(0 if axis in "TRE" else slice(None) for axis in axes)]
        axes = "".join(axis for axis in axes if axis not in "TRE")
    psfs = [
        psf.squeeze() if psf.ndim > 2 else psf
        for psf in (np.moveaxis(data, axes.index("C"), 0) if "C" in axes else [data])
    ]
    if spec.name in _MEASURED:
        psfs = [
            models.measure(psf, **spec.values, saturation=source.instrument.get("saturation")) for psf in psfs
        ]
    elif clean:
        psfs = [models.clean(psf) for psf in psfs]
    letters = "ZYX"[-psfs[0].ndim :]
    comparable = [
        a in source.spacing and a in spacing and (image is None or source.unit == image.unit) for a in letters
    ]
    old, new = (
        np.array([sizes[a] if both else 1 for a, both in zip(letters, comparable, strict=True)])
        for sizes in (source.spacing, spacing)
    )
    if spec.path is None or np.allclose(old, new, rtol=0.02, atol=0):
        return psfs
    if not (np.abs(np.log(new / old)) < np.log(30)).all():
        raise ValueError(
            f"the PSF's pixels ({old.tolist()}) and the image's "
            f"({new.tolist()} {source.unit}) are too unlike to "
            "resample: correct the calibration of one of them, or give the image's with --spacing"
        )
    log.warning(
        "resampled the PSF from pixels of %s to %s %s",
        old.round(5).tolist(),
        new.round(5).tolist(),
        source.unit,
    )
    return [models.resample(psf, old.tolist(), new.tolist()) for psf in psfs]
