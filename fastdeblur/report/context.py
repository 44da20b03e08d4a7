"""What a result remembers of its run, to give its PSF, residuals and picture when they are asked for."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import blas
from ..arrays import Array
from ..conversion import Conversion
from ..files.image import Image
from ..kernels import threads
from ..model.result import Result
from ..operators.psf import Psf
from ..planning.job import Job
from ..psf import Varying
from . import views


@dataclass(frozen=True)
class Context:
    """`job` holds no buffers. `unit` is that of its spacing, if that is known."""

    job: Job
    conversion: Conversion = field(default_factory=Conversion)
    names: Sequence[str] = ()
    unit: str = ""

    def psf(self) -> Any:
        """As `deblur` takes it."""
        public: list[Any] = []
        for psf in (channel.used for channel in self.job.channels):
            if psf.optics is not None:
                with blas.on_one_thread():
                    psf = psf.optics.psf()
            elif self.job.layout.flat:
                psf = Psf(np.expand_dims(psf.values, self.job.layout.flat))
            public.append(np.array(psf.values, float) if psf.field is None else Varying(psf))
        return public[0] if self.job.layout.channel_axis is None else tuple(public)

    def residuals(self, result: Result, image: Any) -> Array:
        with threads.team(self.job.options.threads):
            return np.asarray(self.conversion.placed(views.residuals(self.job, *self._parts(result, image))))

    def picture(self, result: Result, image: Any, title: str = "") -> Any:
        from .picture import picture

        with threads.team(self.job.options.threads):
            return picture(self.job, *self._parts(result, image), result, title, self.names, self.unit)

    def _parts(self, result: Result, image: Any) -> tuple[Any, Any]:
        """The data and the result, as the job has them."""
        pixels, restored = _plain(image), _plain(result.image)
        if pixels.shape != restored.shape:
            raise ValueError(
                f"image must be the one that was restored, of shape {restored.shape}, not {pixels.shape}"
            )
        return self.conversion.to_light(pixels, True), self.conversion.to_light(restored, False)


def _plain(values: Any) -> Any:
    if isinstance(values, Image) or hasattr(values, "dims"):
        return values.data
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.float32), np.nan)
    return values if values is None or hasattr(values, "shape") else np.asarray(values)


def as_png(figure: Any) -> bytes:
    with warnings.catch_warnings(action="ignore"):  # A letter that the font lacks, or a blank image.
        figure.savefig(picture := io.BytesIO(), format="png", dpi="figure")
    return picture.getvalue()
