"""Everything that is decided once for a channel, and then serves all its frames and tiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape
from ..model.frame import Camera, Frame
from ..model.options import Options
from ..model.priors import TV, Blend, parse_blend
from ..operators.workspace import Workspace
from . import noise, sampling, thinning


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
    stated = noise.Stated(
        gain, options.offset, options.read_noise, min(float(np.min(f.background)) for f in frames)
    )
    camera, noise_notes = noise.estimate(values, psf, stated)
    crops = [
        camera.photons(frame, options.saturation, options.bounds, np.empty(frame.pixels.shape, np.float32))[0]
        for frame in frames
    ]
    blank = all(np.ptp(crop.counts) == 0 for crop in crops)
    if weight is None or blend is None:
        if camera.known and not blank:
            periodic = options.boundary == "periodic" and crops[0].counts.shape == shape
            work = Workspace(crops[0].counts.shape, psf, periodic, np.dtype(np.float32), solves=False)
            weight, blend = thinning.choose(work, crops, options.spacing, weight, blend)
        else:
            blend = blend or thinning.USUAL_BLEND
            weight = float(f"{thinning.typical_weight(crops, blend):.3g}") if weight is None else weight
    return Recipe(camera, weight, blend, (*notes, *noise_notes), blank)
