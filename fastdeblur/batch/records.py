"""The record of a run that its output carries, and the identity by which a tiled run is resumed."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..arrays import Json
from ..calibrate import Calibration
from ..files import formats, record
from ..files.named import files_named
from ..model import MAPS, Finding, Fit, Method, Timing
from ..model.image import Storage
from ..result import Result
from .request import Request

_OUTCOME = ("weight", "prior", "gain", "offset", "read_noise", "method", "iterations", "converged", "reason")
_OWN = ("axes", "hdu", "images", "channels", "clean_psf", "memory")
_NO_EFFECT = ("threads", "progress", "callback")


def made_by(request: Request, calibration: Calibration, result: Result) -> Json:
    """The record that an output carries."""
    return _asked(request) | {"result": summary(result), "psf_used": psfs_used(calibration)}


def _asked(request: Request) -> Json:
    return record.new(input=request.name, psf=_described(request.psf), settings=_settings(request))


def is_of(made: Json | None, request: Request) -> bool:
    """Whether this release made a record, from the same input and settings. Its memory may have differed."""

    def essentials(entries: Json) -> Json:
        settings = {name: value for name, value in entries["settings"].items() if name != "memory"}
        return {name: entries[name] for name in ("fastdeblur", "input", "psf")} | settings

    return made is not None and essentials(made) == essentials(record.plain(_asked(request)))


def result_in(made: Json | None) -> Result:
    """What a record keeps of a result, which is all but its maps, its history and its times."""
    assert made is not None
    said = made["result"]
    outcome: Json = {
        name: tuple(v) if isinstance(v := said[name], list) else v for name in (*_OUTCOME, "notes")
    }
    findings = tuple(
        Finding(one["code"], one["message"], routine=not one["warning"]) for one in said["findings"]
    )
    return Result(
        None, history=(), timing=Timing(0, 0, 0), fit=Fit(**said["fit"]), findings=findings, **outcome
    )


def identity(request: Request, calibration: Calibration) -> Json:
    """The settings and inputs of a tiled run. They are equal only for runs whose tiles would be the same."""
    settings = _settings(request)
    for name in (*MAPS, "align_channels"):
        if paths := files_named(settings.get(name)):
            settings[name] = [_stamp(path) for path in paths]
    psfs = request.psf if isinstance(request.psf, list | tuple) else [request.psf]
    stamps = [_stamp(path) for one in psfs for path in files_named(one)]
    entries: Json = {
        "input": _stamp(request.source),
        "psf": [_described(request.psf), stamps, psfs_used(calibration)],
    }
    entries |= {"version": __version__, "save_flaws": bool(request.save_flaws)}
    return dict(record.plain(settings | entries))


def summary(result: Result) -> Json:
    """The fields of a result that a record and ``--json`` hold."""
    outcome = {name: getattr(result, name) for name in (*_OUTCOME, "notes")}
    findings = [{"code": one.code, "message": one.message, "warning": one.warning} for one in result.findings]
    if result.exposures:
        outcome["exposures"] = [exposure._asdict() for exposure in result.exposures]
    return outcome | {"findings": findings, "fit": result.fit._asdict()}


def psfs_used(calibration: Calibration) -> list[Json]:
    """For each channel: where its PSF came from, what was measured or changed, and its width."""
    described = []
    for psf in (channel.used for channel in calibration.channels):
        entry = {"source": psf.source, "fwhm": psf.core.fwhm[-psf.values.ndim :].round(2), **psf.facts}
        if psf.optics is not None:
            entry["spec"] = str(psf.optics)
        described.append(entry | {"varies": psf.field is not None})
    return described


def _settings(request: Request) -> Json:
    own = {name: value for name in _OWN if (value := getattr(request, name)) is not False}
    if (storage := request.storage) != Storage():
        own |= {"output_type": storage.dtype, "compress": storage.compress}
    settings = own | request.keywords
    return {key: _described(v) for key, v in settings.items() if v is not None and key not in _NO_EFFECT}


def _described(value: object) -> Any:
    """A setting for the record. An array is kept if it is small, and otherwise named by its hash."""
    if isinstance(value, Method):
        return {"name": value.name, **asdict(value)}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, np.ndarray) and value.size > 1024:
        return {"shape": value.shape, "sha256": hashlib.sha256(value.tobytes()).hexdigest()}
    return np.dtype(value).name if isinstance(value, type | np.dtype) else record.plain(value)


def last_change(path: Path) -> int:
    """When a file, or anything in a store, was last written, in nanoseconds."""
    return _stamp(path)[1]


def _stamp(path: Path) -> list[int]:
    """The size and the time of change of a file or a store, which tell whether it has changed."""
    parts = (one for part in formats.files_of(path) for one in (part.rglob("*") if part.is_dir() else [part]))
    files = [one.stat() for one in parts if one.is_file()]
    return [sum(stat.st_size for stat in files), max(stat.st_mtime_ns for stat in files)]
