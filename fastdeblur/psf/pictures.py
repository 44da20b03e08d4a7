"""PSFs from pictures: of the PSF itself, or of beads or stars."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, Shape, Window
from ..model import Finding, checked_psf, note
from ..model.image import Image
from . import transform
from .annotated import AnnotatedPsf
from .measured import Piece, Survey, usable
from .microscope import blurred_letters, has_pixels, stack_shape
from .specs import Spec
from .transform import moved

_LARGEST_WHOLE = {2: 1024, 3: 512}  # By rank: a frame with a longer side is searched in pieces.
_PIECE = {2: 340, 3: 192}  # The side of such a piece.
_PLANES = 160  # The most planes that are searched.
_FADED = 0.4  # The end planes of a 3D PSF peak under this share of its brightest.
_SAME_SIZE = 0.02  # Pixels whose sizes differ by less than this share need no resampling.


def from_picture(spec: Spec, image: Image, clean: bool, vary: bool) -> list[AnnotatedPsf]:
    """Take one PSF, or one for each channel, and resample it to the image's pixels."""
    source = spec.picture
    assert source is not None
    psfs = []
    for values in _channels(source, spec, image):
        if spec.name == "file":
            values, findings = checked_psf(transform.clean(values) if clean else values)
            psf = AnnotatedPsf(values, source="file", findings=tuple(findings))
        else:
            psf = _measured(values, spec, source, image, vary)
        psfs.append(_on_pixels(psf, source, image))
    return psfs


def _channels(source: Image, spec: Spec, image: Image) -> list[Array]:
    """Split the picture of a PSF, or of beads, into one array for each channel."""
    data = source.data
    axes = source.axes
    if "S" in axes:
        data = data.mean(axes.index("S"))
        axes = axes.replace("S", "")
    if spec.name != "file":
        data = data[tuple(0 if axis in "TRE" else slice(None) for axis in axes)]
        axes = "".join(axis for axis in axes if axis not in "TRE")
    if spec.name == "file" and data.squeeze().ndim == 3:
        data = data.squeeze()
        return list(data) if _are_bands(data, axes, image) else [data]
    parts = np.moveaxis(data, axes.index("C"), 0) if "C" in axes else [data]
    return [part.squeeze() if part.ndim > 2 else part for part in parts]


def _are_bands(cube: Array, axes: str, image: Image) -> bool:
    """Whether a cube holds a PSF for each band or channel, rather than the planes of one.

    Programs label both wrongly, but only the planes of a PSF fade towards both ends.
    """
    peaks = np.nan_to_num(cube).max((1, 2))
    fades = len(cube) >= 3 and max(peaks[0], peaks[-1]) < _FADED * peaks.max()
    listed = [n for axis, n in zip(image.axes, image.data.shape, strict=True) if axis in "CSE"]
    if len(cube) in listed:
        return "C" in axes or not ("Z" in image.axes and fades)
    if "Z" in image.axes or "Z" in image.spacing or not has_pixels(image):
        return "C" in axes and not fades
    as_many = any(n == len(cube) for axis, n in zip(image.axes, image.data.shape, strict=True) if axis == "Q")
    return not fades and ("C" in axes or (as_many and "Z" not in axes))


def _measured(values: Array, spec: Spec, source: Image, image: Image, vary: bool) -> AnnotatedPsf:
    """Measure a PSF on the beads or stars in `values`, which come from the file `source`."""
    if values.ndim not in (2, 3):
        raise ValueError(f"beads or stars must be in a 2D or 3D image, not one of shape {values.shape}")
    saturation = source.instrument.get("saturation")
    pieces = pieces_of(lambda window: usable(values[window], saturation), values.shape)
    survey = Survey.of_beads(pieces, values.shape)
    stack = None
    if values.ndim == 3 and blurred_letters(image) == "ZYX" and has_pixels(image):
        stack = stack_shape(image)
    same_field = values.shape[-2:] == tuple(image.data.shape[image.axes.index(axis)] for axis in "YX")
    psf = survey.psf(spec.values.get("size"), stack, vary and same_field and not survey.doubtful)
    if psf.field is not None and stack is not None:  # It does not vary along z, so any depth will do.
        psf = replace(psf, field=replace(psf.field, step=2 / np.array(stack)))
    return described(psf, spec.name)


def pieces_of(read: Callable[[Window], Array], frame: Shape) -> list[Piece]:
    return [Piece(read(window), tuple(part.start for part in window)) for window in windows_of(frame)]


def windows_of(frame: Shape) -> list[Window]:
    """Where points are sought: in the whole frame or, if it is large, in parts from all over its field."""
    whole = _LARGEST_WHOLE[len(frame)]
    side = _PIECE[len(frame)]
    starts = [[0] if n <= whole else np.linspace(0, n - side, 3).astype(int).tolist() for n in frame[-2:]]
    sides = [n if n <= whole else side for n in frame[-2:]]
    depth = [slice(max(n - _PLANES, 0) // 2, (n + _PLANES) // 2) for n in frame[:-2]]
    return [(*depth, slice(y, y + sides[0]), slice(x, x + sides[1])) for y in starts[0] for x in starts[1]]


def described(psf: AnnotatedPsf, source: str) -> AnnotatedPsf:
    """A measured PSF, with a note of what it rests on."""
    widths = " x ".join(f"{width:.1f}" for width in psf.facts["fwhm"])
    evidence = f"measured the PSF from {psf.facts['points']} {source}, {widths} pixels wide at half maximum"
    if psf.field:
        evidence += f"; it varies by {psf.facts['drift']:.0%} over the field, and the blur follows that"
    return replace(
        psf, source=source, findings=(Finding("psf-measured", evidence, routine=True),)
    ).noting_scale()


def _on_pixels(psf: AnnotatedPsf, source: Image, image: Image) -> AnnotatedPsf:
    """Resample a PSF from the pixels of its `source` to those of the `image`, if they differ."""
    letters = "ZYX"[-psf.values.ndim :]
    same_unit = source.unit == image.unit or not has_pixels(image)
    comparable = [a for a in letters if a in source.spacing and a in image.spacing and same_unit]
    finer = source.oversampling
    unstated = {"Z": 1, "Y": 1 / finer, "X": 1 / finer}
    old = np.array([source.spacing[a] if a in comparable else unstated[a] for a in letters])
    new = np.array([image.spacing[a] if a in comparable else 1 for a in letters])
    if np.allclose(old, new, rtol=_SAME_SIZE, atol=0):
        return _on_origin(psf)
    if not (np.abs(np.log(new / old)) < np.log(30)).all():
        both = f"the PSF's pixels ({old.tolist()}) and the image's ({new.tolist()} {source.unit})"
        remedy = "correct the calibration of one of them, or give the image's with --spacing"
        raise ValueError(f"{both} are too unlike to resample: {remedy}")
    unit = source.unit if comparable else "pixels"
    change = f"from pixels of {old.round(5).tolist()} to {new.round(5).tolist()} {unit}"
    note("psf-resampled", f"resampled the PSF {change}")
    values = transform.resample(psf.values, old.tolist(), new.tolist())
    points = None if psf.points is None else psf.points * old / new
    return replace(psf, values=values, field=None, points=points)


def _on_origin(psf: AnnotatedPsf) -> AnnotatedPsf:
    """Move a PSF that is centred between two pixels onto one. It would otherwise shift the whole image."""
    shape = np.array(psf.values.shape)
    shift = shape // 2 - transform.middle_of(psf.values)
    shift *= (shape >= 8) & (psf.core.fwhm[-len(shape) :] < shape / 2)
    if not shift.any():
        return psf
    shifted = "the PSF is centred between pixels, so it was shifted onto one"
    note("psf-recentred", f"{shifted}; the result is not shifted")
    return replace(psf, values=moved(psf.values, shift))
