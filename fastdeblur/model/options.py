"""What a user has asked for, checked once."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import OPEN, Array, Bounds
from .checks import check_kind, is_lazy, numeric
from .findings import State
from .lazy import OnDisk
from .methods import METHODS, Default, Method
from .priors import ADAPTIVE, TV, Blend, parse_blend
from .setup import Setup

MAPS = ("mask", "background", "bias", "dark", "flat", "error_map", "weight_map")  # Each may be a file.
PER_CHANNEL = ("weight", "prior", "gain", "offset", "read_noise", "saturation")

EXPOSURES = ("bias", "dark", "flat")  # Each may be several frames.
_NO_KEYWORDS = (
    *("setup", "psf", "beads", "clean_psf", "shows_finishing", "picked_channels", "from_file"),
    *("dark_exposures", "flat_filters", "fill", "finer"),
)
BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
_MOST_UPSAMPLE = 4

_RANGES: dict[str, tuple[Callable[[float], bool], str]] = {
    "weight": (lambda x: x >= 0, "'auto' or a number from 0 up"),
    "gain": (lambda x: x > 0, "'auto' or a positive number of photons per image unit"),
    "offset": (lambda x: True, "a number in image units"),
    "read_noise": (lambda x: x >= 0, "a number of photons from 0 up"),
    "saturation": (lambda x: True, "a number in image units"),
    "tol": (lambda x: x >= 0, "a number from 0 up"),
}


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of `deblur`, which documents them. The types are those of one channel."""

    weight: float | str = "auto"
    prior: str | None = None
    method: Method = Default()
    boundary: str = "open"
    bounds: Bounds = OPEN
    background: Array | float = 0.0
    gain: float | str | None = None
    offset: float | None = None
    read_noise: float | None = None
    saturation: float | None = None
    mask: Array | None = None
    spacing: tuple[float, ...] | None = None
    channel_axis: int | None = None
    tol: float | None = None
    max_iter: int | None = None
    dtype: np.dtype = np.dtype(np.float32)
    threads: int | None = None
    callback: Callable[[State], bool | None] | None = None
    progress: bool | Callable[[float], object] = False
    find_flaws: bool = True
    refine: bool | str = "auto"
    errors: bool = False
    add_residuals: bool = False
    align_channels: bool = False
    neighbours: int = 0
    debayer: bool | str | None = None
    upsample: int = 1
    deskew: bool = False
    setup: Setup | None = None  # With its PSFs parsed and read. Planning spends it.
    psf: Any = None  # With its specs parsed and its files read. Planning makes PSFs of it.
    dark: Sequence[ArrayLike] = ()  # Arrays that each hold one exposure or several.
    flat: Sequence[ArrayLike] = ()
    bias: Sequence[ArrayLike] = ()
    error_map: Any = None
    weight_map: Any = None
    # The rest are no keywords of `deblur`.
    beads: Any = None  # The spec of a picture of beads to align the channels by.
    dark_exposures: tuple[float, ...] = ()  # In seconds, for each dark; 0 if its file does not say.
    flat_filters: tuple[str, ...] = ()
    fill: float = 0.0  # The variance of the filter by which the data were put on a new grid, in its pixels.
    finer: int = 1  # How many times finer that grid is than the pixels that the PSF was given for.
    clean_psf: bool = False
    shows_finishing: bool = False  # Whether to keep a map of what the finishing solve changed, for a report.
    picked_channels: bool = False  # Whether the user picked the channels, so that none is passed through.
    from_file: frozenset[str] = frozenset()  # The settings that metadata gave, which pixels may overrule.

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        """Check the keywords of `deblur`.

        A value for each channel stays a tuple, until `for_channel` picks from it.
        """
        names = [name for name in cls.__dataclass_fields__ if name not in _NO_KEYWORDS]
        if unknown := given.keys() - names:
            raise TypeError(f"unknown option {unknown.pop()!r}: the options are {', '.join(names)}")
        raw = cls(**given)
        if not isinstance(flaws := raw.find_flaws, bool | np.bool_):
            raise ValueError(f"find_flaws must be True or False, not {flaws!r}; to name pixels, use mask")
        if not (isinstance(refine := raw.refine, bool | np.bool_) or str(refine) == "auto"):
            raise ValueError(f"refine must be 'auto', True or False, not {refine!r}")
        if not isinstance(raw.errors, bool | np.bool_):
            raise ValueError(
                f"errors must be True or False, not {raw.errors!r}; to give errors, use error_map"
            )
        if not isinstance(raw.add_residuals, bool | np.bool_):
            raise ValueError(f"add_residuals must be True or False, not {raw.add_residuals!r}")
        if not isinstance(align := raw.align_channels, bool | np.bool_ | str | os.PathLike):
            raise ValueError(f"align_channels must be True, False or a file of beads, not {align!r}")
        if not isinstance(count := raw.neighbours, Integral) or isinstance(count, bool) or count < 0:
            raise ValueError(f"neighbours must be a number of frames on each side, such as 4, not {count!r}")
        _check_grids(raw)
        if raw.boundary not in ("open", "periodic"):
            raise ValueError(f"boundary must be 'open' or 'periodic', not {raw.boundary!r}")
        for name, value in (("max_iter", raw.max_iter), ("threads", raw.threads)):
            if value is not None and not (isinstance(value, Integral) and value > 0):
                raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}")
        if raw.callback is not None and not callable(raw.callback):
            raise TypeError(f"callback must be a function of one argument, not {raw.callback!r}")
        method = _method(raw.method)
        values = {name: _per_channel(name, getattr(raw, name), method) for name in PER_CHANNEL}
        values |= {"bounds": _bounds(raw.bounds), "spacing": _spacing(raw.spacing), "mask": _mask(raw.mask)}
        values |= {"background": _background(raw.background), "tol": checked_number("tol", raw.tol)}
        values |= {name: _exposures(getattr(raw, name)) for name in EXPOSURES}
        debayer = raw.debayer.upper() if isinstance(raw.debayer, str) else raw.debayer
        values |= {"align_channels": bool(align), "debayer": debayer, "upsample": int(raw.upsample)}
        refine = refine if isinstance(refine, str) else bool(refine)
        return replace(raw, method=method, refine=refine, dtype=_dtype(raw.dtype), **values)

    @property
    def of_first_channel(self) -> "Options":
        listed = {name: getattr(self, name) for name in PER_CHANNEL}
        first: Any = {name: v[0] for name, v in listed.items() if isinstance(v, tuple) and v}
        return replace(self, **first) if first else self

    @property
    def blend(self) -> Blend | None:
        """The prior of one channel. Only ``prior="auto"`` with a numeric weight leaves it open."""
        if self.method.name != "auto" or (self.prior is None and self.weight != "auto"):
            return ((1.0, TV),)
        if self.prior in (None, "auto"):
            return ((1.0, ADAPTIVE),) if self.weight == "auto" else None
        return parse_blend(self.prior)

    @property
    def as_stated(self) -> bool:
        """Whether the first channel has the paper's model, for which nothing is estimated."""
        first = self.of_first_channel
        weighted = first.weight != "auto" or self.method.name == "richardson-lucy"
        return weighted and first.blend == ((1.0, TV),) and first.gain != "auto"

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def adaptive(self) -> bool:
        """Whether the first channel has the default prior."""
        return self.of_first_channel.blend == ((1.0, ADAPTIVE),)

    @property
    def refines(self) -> bool:
        """Whether unstated aberration is fitted to the image: unasked, only under the default prior."""
        return self.adaptive if self.refine == "auto" else bool(self.refine)

    @property
    def varies(self) -> bool:
        """Whether the PSF may be made to change across the frame."""
        return self.refines and not self.method.solves and not self.periodic

    def for_channel(self, channel: int, channels: int) -> "Options":
        """Pick one channel's values from those that were given for each."""
        chosen = {}
        for name in PER_CHANNEL:
            if isinstance(values := getattr(self, name), tuple):
                if len(values) != channels:
                    remedy = "give one value, or set channel_axis and give one for each channel"
                    raise ValueError(f"{name} has {len(values)} values for {channels} channel(s): {remedy}")
                chosen[name] = values[channel]
        return replace(self, **chosen) if chosen else self


def _check_grids(raw: Options) -> None:
    if not isinstance(raw.debayer, bool | np.bool_ | None) and str(raw.debayer).upper() not in BAYER:
        raise ValueError(f"debayer must be True, False or one of {', '.join(BAYER)}, not {raw.debayer!r}")
    if isinstance(raw.upsample, bool) or raw.upsample not in range(1, _MOST_UPSAMPLE + 1):
        raise ValueError(f"upsample must be a whole number from 1 to {_MOST_UPSAMPLE}, not {raw.upsample!r}")
    if not isinstance(raw.deskew, bool | np.bool_):
        raise ValueError(
            f"deskew must be True or False, not {raw.deskew!r}; the angle belongs in the PSF's spec"
        )


def checked_number(name: str, value: Any) -> Any:
    """Check a numeric option against its range, and return it as a float."""
    accepts, wanted = _RANGES[name]
    if value is None or (isinstance(value, str) and value == "auto" and "'auto'" in wanted):
        return "auto" if name == "weight" else value
    if name == "saturation" and value == math.inf:
        return None
    if not (isinstance(value, Real) and math.isfinite(value) and accepts(float(value))):
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def _per_channel(name: str, value: Any, method: Method) -> Any:
    """Check an option that has one value, or one for each channel."""
    if isinstance(value, list | tuple | np.ndarray):
        if np.ndim(value) == 0:
            return _per_channel(name, np.asarray(value).item(), method)
        return tuple(_per_channel(name, item, method) for item in value)
    if name != "prior":
        return checked_number(name, value)
    if value not in (None, "auto", "tv"):
        parse_blend(value)
        if method.name != "auto":
            raise ValueError(f"prior {value!r} needs method='auto': {method.name} does not support it")
    return value


def _method(value: object) -> Method:
    if isinstance(value, Method):
        return value
    if isinstance(value, str) and value.lower() in METHODS:
        return METHODS[value.lower()]()
    names = ", ".join(map(repr, METHODS))
    raise ValueError(f"method must be one of {names}, or settings such as IADMNDA(); not {value!r}")


def _bounds(value: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        lower, upper = value
        lower = float(lower or 0)
        upper = math.inf if upper is None else float(upper)
        if 0 <= lower < upper:
            return lower, upper
    raise ValueError(f"bounds must be (lower, upper) with 0 <= lower < upper, not {value!r}")


def _background(value: Any) -> Any:
    """Check a background, which is a number or a map."""
    if value is None:
        return 0.0
    if is_lazy(value):
        check_kind("background", value)
        return value
    array = numeric("background", [value] if np.ndim(value) == 0 else value)
    if not (np.isfinite(array).all() and array.min() >= 0):
        raise ValueError("background must be a number or a map, finite and not negative; a bias is an offset")
    return float(array.item()) if array.size == 1 else array


def _exposures(value: Any) -> tuple[ArrayLike, ...]:
    """List the arrays of a dark or a flat. They are not joined, since they may still be on disk."""
    if value is None:
        return ()
    frames = isinstance(value, list | tuple) and all(isinstance(one, OnDisk) for one in value)
    return tuple(value) if frames else (value,)


def _mask(value: Any) -> Any:
    if value is None:
        return None
    return value != 0 if is_lazy(value) else numeric("mask", value).astype(bool, copy=False)


def _spacing(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    with suppress(TypeError, ValueError):
        spacing = tuple(map(float, [value] * 2 if np.ndim(value) == 0 else value))
        if all(0 < step < math.inf for step in spacing):
            return spacing
    raise ValueError(f"spacing must be a positive number for each axis, as in (0.3, 0.1, 0.1), not {value!r}")


def _dtype(value: Any) -> np.dtype:
    with suppress(TypeError):
        if (dtype := np.dtype(np.float32 if value is None else value)) in (np.float32, np.float64):
            return dtype
    raise ValueError(f"dtype must be float32 or float64, not {value!r}")
