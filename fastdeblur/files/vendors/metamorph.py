"""What MetaMorph and MetaXpress say in a TIFF's description, or in the tags of an STK file."""

from dataclasses import replace

import numpy as np

from ...arrays import Json
from ...model.image import Image, by_plane, channel_count
from ...model.names import names_transmitted_light
from ...model.units import MICROMETRES
from ..image import known, listed_as

_STAGE = {"PositionX": "stage-position-x", "PositionY": "stage-position-y", "PositionZ": "z-position"}
_VISIBLE = (300, 1000)  # Nanometres. The wavelength of other settings only picks a colour for display.


def with_series(image: Image, metadata: Json) -> Image:
    """Add what the description of a MetaSeries TIFF says, which is that of its first plane."""
    plane = metadata.get("PlaneInfo", {})
    spacing = {}
    if plane.get("spatial-calibration-state"):
        sizes = [plane.get(f"spatial-calibration-{axis}", 0) for axis in "yx"]
        spacing = _spacing(sizes, plane.get("spatial-calibration-units"))
    instrument = {"na": plane.get("_MagNA_"), "index": plane.get("_MagRI_")}
    name = str(plane.get("_IllumSetting_", ""))
    if channel_count(image) == 1:
        wavelength = float(plane.get("wavelength", 0))
        instrument["wavelength"] = [wavelength if _VISIBLE[0] < wavelength < _VISIBLE[1] else None]
        instrument["microscope"] = [_microscope(plane, name)]
        image = replace(image, channels=(name,) if name else ())
    image = listed_as(image, projection="Z Projection Method" in plane)
    places = {key: float(plane[name]) for key, name in _STAGE.items() if name in plane}
    if image.data.ndim > 2:
        places.pop("PositionZ", None)
    planes = {key: by_plane(value, image.data.shape, image.axes) for key, value in places.items()}
    return replace(image, spacing=spacing, instrument=known(instrument), planes=planes, origin="microscopy")


def _microscope(plane: Json, name: str) -> str | None:
    if names_transmitted_light(name):
        return "transmitted"
    disc = plane.get("IXConfocal Module Disk")
    if disc is None:
        return None
    return "spinningdisc" if str(disc).upper().startswith("IN") else "widefield"


def with_stack(image: Image, metadata: Json) -> Image:
    """Add what the tags of an STK file say."""
    if not metadata.get("SpatialCalibration"):
        return image
    unit = metadata.get("CalibrationUnits")
    spacing = _spacing([metadata.get(f"{axis}Calibration", 0) for axis in "YX"], unit)
    steps = np.abs(np.ravel(metadata.get("ZDistance", 0)))
    if spacing and "Z" in image.axes and steps[0] > 0:
        spacing["Z"] = float(steps[0])
    return replace(image, spacing=spacing)


def _spacing(sizes: list[float], unit: object) -> dict[str, float]:
    micrometres = MICROMETRES.get(str(unit).lower(), 0)
    return {
        axis: float(size) * micrometres
        for axis, size in zip("YX", sizes, strict=True)
        if size * micrometres > 0
    }
