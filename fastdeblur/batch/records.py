"""The record of a run that its output carries."""

import hashlib
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Json
from ..calibrate import Calibration
from ..files import record
from ..model import Finding, Fit, Method, Timing
from ..model.image import Storage
from ..result import Result
from .request import Request

_OUTCOME = ("weight", "prior", "gain", "offset", "read_noise", "method", "iterations", "converged", "reason")
_OWN = ("axes", "hdu", "images", "channels", "clean_psf", "memory")
_NO_EFFECT = ("threads", "progress", "callback")


def made_by(request: Request, calibration: Calibration, result: Result, identity: str) -> Json:
    """The record that an output carries."""
    made = asked(request) | {
        "identity": identity,
        "result": summary(result),
        "psf_used": psfs_used(calibration),
    }
    return _without_folders(record.plain(made), request)


def asked(request: Request) -> Json:
    """The part of a record that says what was asked."""
    made = record.new(
        input=list(request.frames) or request.name, psf=_described(request.psf), settings=_settings(request)
    )
    return _without_folders(made, request)


def _without_folders(made: Json, request: Request) -> Json:
    """Cut each absolute path down to its last name. Outputs are shared, and folders are private."""
    texts = _texts(
        [request.name, request.frames, request.psf, *request.keywords.values(), *request.named_in_setup]
    )
    paths = (Path(path) for text in texts for path in (text, text.partition(":")[2]))
    folders = {os.path.join(path.parent, "") for path in paths if path.is_absolute() and path.parent.name}
    longest_first = sorted(folders, key=len, reverse=True)

    def cut(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: cut(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(cut, value))
        for folder in longest_first if isinstance(value, str) else ():
            value = value.replace(folder, "")
        return value

    return dict(cut(made))


def _texts(value: object) -> list[str]:
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts(item)]
    return [os.fspath(value)] if isinstance(value, str | os.PathLike) else []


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
    if request.frames:
        own["best"] = request.best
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
