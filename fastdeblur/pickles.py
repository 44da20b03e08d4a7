"""What a pickle holds: dicts, sequences, numbers and arrays, which name no private class."""

import inspect
from dataclasses import replace

import numpy as np

from . import released
from .arrays import Array, Json, Shape
from .calibrate import Calibration, Channel, plan
from .calibrate.conversion import Conversion
from .calibrate.detector import Detector
from .calibrate.layout import Layout
from .calibrate.metadata import plain_image
from .calibrate.noise_spectrum import NoiseSpectrum
from .model import METHODS, PRIORS, Exposure, Finding, Fit, Method, Options, Prior, Step, Timing
from .operators import Field, Psf, Split, SplitError
from .psf.annotated import AnnotatedPsf, PendingPsf
from .psf.microscope import Optics
from .solvers import Camera
from .stacking.deskewing import Deskewing
from .stacking.grids import Lattice, Regridding

VERSION = 5
_SETTINGS = (Options, Method, *METHODS.values(), Prior, Finding, Step, Timing, Fit, Exposure)
_CHOICES = (Calibration, Layout, Channel, Camera, NoiseSpectrum, Conversion, Detector, SplitError)
_GRIDS = (Regridding, Lattice, Deskewing)
_PSFS = (Psf, AnnotatedPsf, PendingPsf, Field, Split, Optics)
# To rename one of these, or a field of it, raise the version and add the change to `released`.
_KINDS = {kind.__name__: kind for kind in (*_SETTINGS, *_CHOICES, *_GRIDS, *_PSFS)}


def stored(**state: object) -> Json:
    """The state to pickle, as plain data with its version."""
    return {"version": VERSION, **released.plain(state, _KINDS)}


def loaded(state: Json | tuple) -> Json:
    """Rebuild the objects in a pickle's state, from this release or an earlier one."""
    version = state.get("version", 1) if isinstance(state, dict) else 1
    if version > VERSION:
        raise ValueError("this was pickled by a later release of fastdeblur: upgrade to open it")
    if version < 3:
        state = released.to_version_3(released.plain(state, _KINDS))
    if version < 4:
        state = released.to_version_4(state, NoiseSpectrum.leaving)
    assert isinstance(state, dict)
    if version < 5:
        state = released.to_version_5(state)
    recipes = state.pop("recipes", None)
    built = dict(released.mapped(state, _built))
    return built | {"calibration": _planned_again(built["plan"], recipes)} if "plan" in built else built


def _planned_again(asked: tuple[Shape, Array, Options], recipes: list[Json] | None) -> Calibration:
    """The calibration of a `Deblurrer` from release 0.1. Its choices stand, and its PSF is not split."""
    shape, psf, options = asked
    planned = plan(
        plain_image(np.broadcast_to(np.float32(0), shape), None, options), replace(options, psf=psf)
    )
    channels = []
    for channel, recipe in zip(planned.channels, recipes or (), strict=False):
        chosen = {name: value for name, value in recipe.items() if name in vars(channel)}
        channels.append(replace(channel, psf=channel.used, split=None, **released.mapped(chosen, _built)))
    return replace(planned, channels=channels or planned.channels)


def _built(name: str, values: Json) -> object:
    if (kind := _KINDS[name]) is Prior:
        return PRIORS[values["name"]]
    known = inspect.signature(kind).parameters
    return kind(*values.get("arguments", ()), **{key: values[key] for key in values.keys() & known})
