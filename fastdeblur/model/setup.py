"""A saved set-up: what is known of an instrument, apart from any one image."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..arrays import Json

CAMERA = ("gain", "offset", "read_noise", "saturation")


@dataclass(frozen=True)
class Setup:
    """The values that all channels share, and those that each has of its own.

    Their keys are those of the file: ``microscope`` and its parameters, ``psf``, the `CAMERA`'s figures, and
    a channel's ``name``.
    """

    name: str  # Of its file.
    shared: Json = field(default_factory=dict)
    channels: Sequence[Json] = ()
    spacing: tuple[float, ...] = ()
    spacing_overrules_file: bool = False
    subject: str = "the file"  # What messages call the image that it is applied to.
