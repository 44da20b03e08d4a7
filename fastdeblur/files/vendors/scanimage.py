"""How ScanImage, from version 2016 on, lays out the pages of a TIFF, by the settings in its header.

A page is one channel of one frame. The frames of a slice follow one another, and then the slices of a volume.
With fast focusing, the frames that were taken while the focus flew back come after each volume.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Json
from ...model.image import Image, noted
from ...model.lazy import OnDisk
from .common import image_of


class Pages(NamedTuple):
    numbers: Array  # The number of each plane's page, as (time, slice, channel).
    frames_a_step: int  # Saved frames from one time point to the next; 0 if they are not evenly spaced.
    notes: list[str]


def _setting(settings: Json, *names: str, default: Any = None) -> Any:
    """The first of these that the file has a value for. Their names have changed between versions."""
    values = (settings.get(f"SI.{name}") for name in names)
    return next((value for value in values if value not in (None, [])), default)


def _averaged(settings: Json) -> int:
    """The frames that were averaged into each one that was saved."""
    return int(_setting(settings, "hScan2D.logAverageFactor", default=1))


def pages_of(settings: Json, count: int, description: str) -> Pages:
    """Work out how the `count` pages of a file are arranged. The first page has this `description`."""
    channels = np.size(_setting(settings, "hChannels.channelSave", default=1))
    frames = np.arange(count // channels * channels).reshape(-1, channels)
    if not len(frames):
        raise ValueError("it has no whole frame")
    slices = int(_setting(settings, "hStackManager.actualNumSlices", "hStackManager.numSlices", default=1))
    if slices == 1 or not _setting(settings, "hStackManager.enable", default=True):
        return Pages(frames[:, None], 1, [])

    repeats = _setting(settings, "hStackManager.framesPerSlice", default=1)
    averaged = _averaged(settings)
    if math.isfinite(repeats) and (repeats % averaged or _flyback_frames(settings) % averaged):
        mixed = (
            f"ScanImage averaged {averaged} frames at a time without regard to its slices, so pages mix them"
        )
        raise LookupError(f"{mixed}: record with an average that divides the frames a slice and the flyback")
    repeats = max(int(repeats) // _averaged(settings), 1) if math.isfinite(repeats) else len(frames)
    period = slices * repeats + _flyback(settings)
    # A long acquisition is split into files, and a later one may begin within a volume.
    number = re.search(r"frameNumberAcquisition\s*=\s*(\d+)", description)
    before = (int(number[1]) - 1) // _averaged(settings) if number else 0
    skipped = -before % period
    taken = frames[skipped:]
    volumes = (len(taken) + _flyback(settings)) // period
    if not volumes and not skipped:  # A stack that was stopped keeps the slices that it has.
        repeats = min(repeats, len(taken))
        slices = len(taken) // repeats
        volumes = 1
    if not volumes:
        raise LookupError(
            "this file of ScanImage's holds no whole volume: join it to the others in ScanImage"
        )
    places = (
        np.arange(volumes)[:, None, None] * period + np.arange(repeats)[:, None] + np.arange(slices) * repeats
    )
    left = len(frames) - places.size - _flyback(settings) * volumes
    notes = [f"{left} frames of a volume that is not whole were passed over"] if left > 0 else []
    if slices * repeats + _flyback(settings) < period:
        notes = [f"the stack was stopped, so only its first {slices} slices were read"]
    return Pages(taken[places.reshape(-1, slices)], period if repeats == 1 else 0, notes)


def _flyback(settings: Json) -> int:
    """The saved frames that follow each volume, and belong to none."""
    return _flyback_frames(settings) // _averaged(settings)


def _flyback_frames(settings: Json) -> int:
    """The frames that are scanned while the focus flies back."""
    if not _setting(settings, "hFastZ.enable", default=False):
        return 0
    whole = _setting(settings, "hStackManager.numFramesPerVolumeWithFlyback")
    used = _setting(settings, "hStackManager.numFramesPerVolume")
    if whole is not None and used is not None:
        return int(whole - used)
    discarded = _setting(settings, "hFastZ.discardFlybackFrames", default=False)
    return int(_setting(settings, "hFastZ.numDiscardFlybackFrames", default=0)) if discarded else 0


def _z_step(settings: Json) -> float:
    """0 if the slices are not evenly spaced."""
    steps = np.diff(list(dict.fromkeys(np.ravel(_setting(settings, "hStackManager.zs", default=0)).tolist())))
    if len(steps):
        return abs(float(steps.mean())) if np.allclose(steps, steps.mean(), rtol=0.05) else 0.0
    names = ("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize")
    return abs(float(_setting(settings, *names, default=0)))


def image(data: OnDisk, layout: Pages, settings: Json, spacing: dict[str, float]) -> Image:
    """Make an image of `data`, which has the axes TZCYX. `spacing` is what the TIFF's own tags give."""
    names = _setting(settings, "hChannels.channelName", default=[])
    saved = np.ravel(_setting(settings, "hChannels.channelSave", default=1)).tolist()
    channels = (
        [str(names[n - 1]) for n in saved] if isinstance(names, list) and len(names) >= max(saved) else []
    )
    period = float(_setting(settings, "hRoiManager.scanFramePeriod", default=0))
    is_even = data.shape[1] == 1 or _setting(settings, "hFastZ.enable", default=False)
    fields: Json = dict(interval=period * _averaged(settings) * layout.frames_a_step if is_even else 0)
    fields["origin"] = ""  # It has no optics that only OME-TIFF could keep.
    found = image_of(data, "TZCYX", (spacing | {"Z": _z_step(settings)}, channels, {}, fields))
    for note in layout.notes:
        found = noted(found, "file-incomplete", note)
    if _setting(settings, "hRoiManager.mroiEnable", default=False):
        joined = "each frame may hold several regions, one above another, which are restored as one picture"
        found = noted(found, "about-file", joined)
    return found
