"""Everything that is decided once for a channel, and then serves all its frames and tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Shape
from ..model.frame import Camera, Frame
from ..model.options import Options
from ..model.priors import SMOOTH, TV, Blend, parse_blend
from ..model.problem import Photons, Problem
from ..operators.workspace import Workspace
from ..solvers.em import AcceleratedEM
from . import noise, sampling, thinning
from .diagnosis import fit_of, residual_sums


@dataclass(frozen=True)
class Recipe:
    """`provisional` marks choices made on a blank image, which should not outlive it."""

    camera: Camera
    weight: float
    blend: Blend
    notes: tuple[str, ...] = ()
    provisional: bool = False


def stated_blend(options: Options) -> Blend | None:
    """The prior that the options fix, if they do."""
    if options.method.name != "auto" or (options.prior is None and options.weight != "auto"):
        return ((1.0, TV),)
    return None if options.prior in (None, "auto") else parse_blend(options.prior)


def decide(source: Frame, indices: Sequence[tuple], shape: Shape, psf: Array, options: Options) -> Recipe:
    """Complete one channel's options from its frames, which have `shape` and lie at `indices`."""
    weight, blend, notes = None if options.weight == "auto" else options.weight, stated_blend(options), []
    if options.method.name == "richardson-lucy":
        notes = (
            ["Richardson-Lucy has no prior, so weight was not used; set max_iter instead"] if weight else []
        )
        weight = 0.0
    gain = None if options.gain == "auto" else options.gain
    if weight is not None and blend == ((1.0, TV),) and options.gain != "auto":
        camera = Camera(
            gain or 1.0, options.offset or 0.0, (options.read_noise or 0.0) ** 2, known=gain is not None
        )
        return Recipe(camera, weight, blend, tuple(notes))

    frames = sampling.sample(source, indices, shape, options.saturation)
    values = [sampling.floats(frame, options.saturation) for frame in frames]
    background = min(float(np.min(frame.background)) for frame in frames)
    camera, noise_notes = noise.estimate(
        values, psf, noise.Stated(gain, options.offset, options.read_noise, background)
    )
    crop_shape = values[0].shape
    periodic = options.boundary == "periodic" and crop_shape == shape
    work = Workspace(crop_shape, psf, periodic, np.dtype(np.float32), solves=False)

    def in_photons(camera: Camera) -> list[Photons]:
        return [
            camera.photons(f, options.saturation, options.bounds, np.empty(crop_shape, np.float32))[0]
            for f in frames
        ]

    crops = in_photons(camera)
    blank = all(np.ptp(crop.counts) == 0 for crop in crops)
    for _ in range(0 if gain or blank else 4):
        # Misfit that the noise cannot explain would be amplified as detail, so count it as noise.
        if (excess := _misfit(work, crops[-1], options.spacing)) < 1.5:
            break
        camera = replace(camera, gain=camera.gain / excess, shift=camera.shift / excess, known=False)
        crops = in_photons(camera)
        noise_notes = noise_notes or [
            "the residuals are larger than the noise: the PSF may be too wide, or the image processed, "
            "noise-free or marred by hot pixels; a cautious weight was used"
        ]
    if weight is None or blend is None:
        if camera.known and not blank:
            weight, blend = thinning.choose(work, crops, options.spacing, weight, blend)
        else:
            blend = blend or thinning.USUAL_BLEND
            weight = float(f"{thinning.typical_weight(crops, blend):.3g}") if weight is None else weight
    return Recipe(camera, weight, blend, (*notes, *noise_notes), blank)


def _misfit(work: Workspace, crop: Photons, spacing: tuple[float, ...] | None) -> float:
    """The chi-square of a quick, lightly smoothed restoration."""
    problem = Problem(work, crop, spacing)
    solver = AcceleratedEM(problem, thinning.typical_weight([crop], thinning.USUAL_BLEND) / 4, SMOOTH)
    for iteration in range(1, 201):
        solver.step()
        if iteration % 10 == 0:
            misfit = fit_of(residual_sums(problem, solver.image(), solver.scratch)).chi_square
            if misfit < 1.5:
                break
    return misfit
