"""A microscope's parameters, from which its PSF can be computed again with others."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Keywords, Shape
from ..model import note
from ..model.image import Image, channel_count, of_channel, spacing_along
from ..operators import Field, Psf
from .optics import beam_of, whole_size, widefield_light
from .specs import MICROSCOPES, Spec

_EXAMPLE = {"na": 1.4, "wavelength": 520, "excitation": 920, "index": 1.515, "thickness": 2}
_OIL = 1.515
_ONLY_OIL = 1.35  # No lens for water, glycerol or silicone has a larger aperture.
_DRY = 0.95  # No dry lens has. Few of so small an aperture are for liquids, but on the `_DIPPED` microscopes.
_DIPPED = ("lightsheet", "twophoton")


@dataclass(frozen=True)
class Optics:
    """A microscope's model and parameters.

    `values` are the keywords of the model, and `stack` is the shape of the 3D frame that it is for.

    With `deepens`, the aberration follows each plane's own depth. `stretch` scales z, y and x.
    """

    model: str
    values: Keywords
    stack: Shape | None = None
    deepens: bool = False
    stretch: tuple[float, ...] = (1.0, 1.0, 1.0)

    def __str__(self) -> str:
        return str(Spec(self.model, self.values))

    def with_values(self, **values: Any) -> "Optics":
        return replace(self, values=self.values | values)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(self.values["spacing"])

    @property
    def spans_stack(self) -> bool:
        """Whether its whole PSF is drawn out to the stack's depth."""
        return self.model == "widefield" and self.stack is not None and "size" not in self.values

    def depth_at(self, place: float) -> float:
        """The depth in the sample at a `place` from -1, the first plane, to 1, the last.

        Past the coverslip it is 0.
        """
        depth = self.values.get("depth", 0.0)
        planes = self.stack[0] if self.stack else 0
        index = float(self.values["index"])
        step = self.spacing[0] * self.values.get("sample", index) / index
        there = depth - place * planes * step / 2
        return float(there if there * depth > 0 else 0)

    def psf(self, whole: bool = True) -> Psf:
        """Compute the PSF.

        A widefield one that is `whole` carries light from any plane of the stack to any other.
        """
        values = self.values | {
            "spacing": np.divide(self.spacing, self.stretch[-len(self.spacing) :]).tolist()
        }
        if whole and self.stack and self.spans_stack:
            values["size"] = whole_size(values["na"], values["index"], values["spacing"], self.stack)
        middle = self._light(values)
        field = None
        if self.deepens and self.stack:

            def psf_at(place: Array) -> Array:
                return self._light(values | {"depth": self.depth_at(place[0]), "size": middle.shape})

            field = Field.through(psf_at, middle, (3, 1, 1), self.stack)
        return Psf(middle, field)

    def _light(self, values: Keywords) -> Array:
        if self.model == "widefield":
            lens = {name: value for name, value in values.items() if name not in ("spacing", "size")}
            light = widefield_light(beam_of(**lens), values["spacing"], values.get("size"))
        else:
            light = MICROSCOPES[self.model](**values)
        light /= light.sum(dtype=float)
        return light


def lacking(model: str, values: Keywords) -> list[str]:
    """The parameters that the model cannot do without, and that `values` do not give."""
    parameters = inspect.signature(MICROSCOPES[model]).parameters.items()
    needed = [name for name, parameter in parameters if parameter.default is parameter.empty]
    return [name for name in needed if name not in values and name != "spacing"]


def known_parameters(model: str, image: Image, channel: int) -> dict[str, float]:
    """What the file says that this model takes."""
    names = inspect.signature(MICROSCOPES[model]).parameters
    known = {name: value for name in names if (value := of_channel(image, name, channel))}
    sizing = [
        of_channel(image, name, channel) for name in ("pinhole_size", "magnification", "na", "wavelength")
    ]
    if model == "spinningdisc" and all(sizing):  # A disc lies in the image that the objective makes.
        diameter, magnification, na, wavelength = sizing
        known.setdefault("pinhole", round(diameter / magnification / (1.22e-3 * wavelength / na), 2))
    if known.get("na", 0) >= known.get("index", np.inf):  # The lens was set up wrongly.
        del known["index"]
    return known


def immersion_for(model: str, values: Keywords) -> tuple[str, float] | None:
    """The medium and its index, if `values` lack that but have an aperture that leaves no doubt of it."""
    if "index" in values or not (na := values.get("na")):
        return None
    if _ONLY_OIL < na < _OIL:
        return "oil", _OIL
    return ("air", 1.0) if na <= _DRY and model not in _DIPPED else None


def example(model: str, missing: list[str]) -> str:
    return f"--psf {Spec(model, {name: _EXAMPLE[name] for name in missing})}"


def has_pixels(image: Image) -> bool:
    """Whether this is a real image. The stand-in of ``fastdeblur psf`` has only a pixel size."""
    return max(image.data.shape) > 1


def blurred_letters(image: Image) -> str:
    """The axes that optics blur. An unlabelled stack has depth if it has a step along Z."""
    sides = dict(zip(image.axes, image.data.shape, strict=True))
    depth = sides.get("Z", sides.get("Q", 0) * ("Z" in image.spacing))
    return "ZYX" if depth > has_pixels(image) else "YX"


def stack_shape(image: Image) -> Shape:
    letters = image.axes if "Z" in image.axes else "Z".join(image.axes.rsplit("Q", 1))
    return tuple(image.data.shape[letters.index(axis)] for axis in "ZYX")


def optics_for(spec: Spec, image: Image, channel: int, quietly: bool = False) -> Optics:
    """The spec's parameters, and the file's where it gives none."""
    taken = {k: v for k, v in known_parameters(spec.name, image, channel).items() if k not in spec.values}
    values: Keywords = taken | spec.values
    if medium := immersion_for(spec.name, values):
        values["index"] = medium[1]
        assumed = f"assumed {medium[0]}, of index {medium[1]:g}, since the aperture is {values['na']:g}"
        note("optics-assumed", assumed, "index in --psf says otherwise")
    if missing := lacking(spec.name, values):
        which = ""
        if "wavelength" in missing and "wavelength" in image.instrument and channel_count(image) > 1:
            which = f" for channel {channel} {' '.join(image.channels[channel : channel + 1])}".rstrip()
        lack = f"the {spec.name} PSF needs {' and '.join(missing)}, which the file does not give{which}"
        raise ValueError(f"{lack}: write {example(spec.name, lacking(spec.name, {}))} with your own values")
    for name, value in () if quietly else taken.items():
        note("from-file", f"took {name} {value:g} from the file")
    letters = blurred_letters(image)
    if "spacing" not in values:
        if image.unit != "um" or (sizes := spacing_along(image, letters)) is None:
            lack = f"the {spec.name} PSF needs the pixel size along {letters}"
            raise ValueError(f"{lack}: give --spacing in micrometres")
        values["spacing"] = list(sizes)
    deep = letters == "ZYX" and len(values["spacing"]) == 3 and has_pixels(image)
    return Optics(spec.name, values, stack_shape(image) if deep else None)
