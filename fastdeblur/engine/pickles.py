"""What a pickle holds: dicts, sequences, numbers and arrays, which name no private class."""

import inspect

from .. import released
from ..arrays import Json
from ..estimate.noise_spectrum import NoiseSpectrum
from ..estimate.recipe import Recipe
from ..model import METHODS, PRIORS, Exposure, Finding, Fit, Method, Options, Prior, Step, Timing
from ..operators import Field, Psf, Split, SplitError
from ..psf.described import Described, Wanted
from ..psf.microscope import Optics
from ..solvers import Camera
from .conversion import Conversion
from .detector import Detector
from .job import Channel, Job
from .layout import Layout

VERSION = 4
_SETTINGS = (Options, Method, *METHODS.values(), Prior, Finding, Step, Timing, Fit, Exposure)
_CHOICES = (Job, Layout, Channel, Recipe, Camera, NoiseSpectrum, Conversion, Detector, SplitError)
_PSFS = (Psf, Described, Wanted, Field, Split, Optics)
# To rename one of these, or a field of it, raise the version and add the change to `released`.
_KINDS = {kind.__name__: kind for kind in (*_SETTINGS, *_CHOICES, *_PSFS)}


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
    return dict(released.mapped(state, _built))


def _built(name: str, values: Json) -> object:
    if (kind := _KINDS[name]) is Prior:
        return PRIORS[values["name"]]
    known = inspect.signature(kind).parameters
    return kind(*values.get("arguments", ()), **{key: values[key] for key in values.keys() & known})
