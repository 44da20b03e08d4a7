"""What a Zeiss LSM file says, beside its TIFF pages."""

from typing import Any

from ...arrays import Json
from ..image import known
from .common import aperture_in, index_of

_INFRARED = 690  # Nanometres. A laser beyond this excites with two photons.


def described(metadata: Json) -> Json:
    """Keywords for an `Image`, and the `stamps` of its time points."""
    count = int(metadata["DimensionChannels"])
    scan = metadata.get("ScanInformation") or {}
    sizes = {a: 1e6 * float(metadata[f"VoxelSize{a}"]) for a in "ZYX" if metadata[f"Dimension{a}"] > 1}
    colours = metadata.get("ChannelColors") or {}
    lens = scan.get("Objective", "")
    names = [str(name).strip("\0") for name in colours.get("ColorNames", ())]
    bands: Any = metadata.get("ChannelWavelength")
    bands = bands if getattr(bands, "shape", ()) == (count, 2) else [()] * count
    emission = [round(1e9 * float(sum(band)) / 2, 1) for band in bands]
    tracks = [track for track in scan.get("Tracks", ()) if track.get("Acquire")]
    detectors = [
        (d, track) for track in tracks for d in track.get("DetectionChannels", ()) if d.get("Acquire")
    ]
    na = aperture_in(lens)
    instrument: Json = {
        "na": na,
        "index": index_of(lens, na=na),
        "wavelength": emission,
    }
    instrument["microscope"] = ["confocal"] * count
    if len(detectors) == count:
        lasers = list(map(_exciting, (track for _, track in detectors), emission))
        instrument["excitation"] = lasers
        instrument["pinhole_size"] = [round(d.get("PinholeDiameter", 0), 3) for d, _ in detectors]
        instrument["microscope"] = [_kind(d, laser) for (d, _), laser in zip(detectors, lasers, strict=True)]
    fields: Json = dict(colours=[colour[:3] for colour in colours.get("Colors", ())])
    if metadata.get("TimeIntervall") and metadata["DimensionTime"] > 1:
        fields["interval"] = float(metadata["TimeIntervall"])
    found: Json = {"spacing": {axis: size for axis, size in sizes.items() if size > 1e-6}, **fields}
    found |= {"channels": tuple(names) if len(names) == count else (), "instrument": known(instrument)}
    return {"stamps": metadata.get("TimeStamps"), **found}


def _kind(detector: Json, laser: float) -> str:
    if detector.get("ChannelName") == "ChD":
        return "transmitted"
    return "twophoton" if laser > _INFRARED else "confocal"


def _exciting(track: Json, emission: float) -> float:
    """Pick the laser that excited a channel: the nearest below its emission, or the only one that was on."""
    lines = [laser.get("Wavelength", 0) for laser in track.get("IlluminationChannels", ())]
    below = [line for line in lines if line < emission]
    return round(max(below, default=lines[0] if len(lines) == 1 else 0), 1)
