"""What `Result.psf` is when the PSF changes across the image."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .. import released
from ..arrays import Array, Json, Shape
from ..operators import Field, Psf


class Varying:
    """A PSF that changes over the field or with depth. Only a run makes one.

    It can be passed as `psf` for images of the same shape. As an array, it is the PSF at the middle.
    """

    __module__ = "fastdeblur.psf"

    def __init__(self, psf: Psf) -> None:
        self._psf = Psf(psf.values, psf.field)

    def __getstate__(self) -> Json:
        return {"version": 3, "values": self._psf.values, "field": vars(self._psf.field)}

    def __setstate__(self, state: Json) -> None:
        state = state if "version" in state else released.varying(state)
        self._psf = Psf(state["values"], Field(**state["field"]))

    def at(self, pixel: Sequence[float]) -> Array:
        """The PSF at this index along the blurred axes."""
        if len(pixel) != self._psf.values.ndim:
            raise ValueError(f"pixel must be an index into a frame of shape {self._psf.frame}, not {pixel!r}")
        return self._psf.at(pixel)

    @property
    def shape(self) -> Shape:
        return self._psf.values.shape

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._psf.values, dtype)

    def __repr__(self) -> str:
        return f"<Varying PSF of shape {self.shape}, for frames of shape {self._psf.frame}>"
