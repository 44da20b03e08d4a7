"""The plan for a whole array: its layout, and each channel's options, PSF and recipe."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..estimate.recipe import Recipe
from ..model import memory
from ..model.checks import is_lazy
from ..model.options import Options
from ..model.priors import ADAPTIVE, PRIORS, TV
from ..operators.blur import direct_terms
from ..operators.fourier import MOST_TAPS
from ..operators.psf import Psf
from ..operators.split import Split
from ..operators.workspace import Shelf, Workspace
from ..solvers.frame import Frame
from .layout import Index, Layout

# Small workspaces outlive their job, since making one costs as much as several iterations.
_RECENT = Shelf(32e6)

# The share of the light that a margin may lack on each side; more where the haze gives it a start.
_TAIL, _HAZY_TAIL = 0.015, 0.06

# Images that each solver holds at its peak, beside the counts, the coverage and its dual field.
_IMAGES = {"adaptive": 5, "auto": 5, "richardson-lucy": 1, "plad": 6, "iadmnd": 7, "iadmnda": 8, "pidal": 9}


@dataclass(frozen=True)
class Channel:
    """What all the frames and tiles of one channel share.

    `used` is its PSF, and `psf` the part of that which is applied at full size. Calibration gives it
    its `recipe`.
    """

    options: Options
    used: Psf
    psf: Psf
    split: Split | None
    recipe: Recipe = None  # type: ignore[assignment]
    given: Psf | None = None  # The middle of the PSF that the user gave, if any, for the report.
    corner: Sequence[int] = (0, 0)  # Of the tile that it is placed at.

    @property
    def passes(self) -> bool:
        """Whether it is copied, not restored."""
        return self.used.source == "none"

    @classmethod
    def planned(cls, options: Options, psf: Psf, frame: Shape) -> "Channel":
        if psf.field is not None and options.method.solves:
            raise ValueError(
                f"method {options.method.name!r} needs one PSF for the whole image: use method='auto'"
            )
        # The paper's solvers, and TV with a tolerance of its own, get the model exactly as stated.
        exact = options.tol is not None and options.weight != "auto" and options.blend == ((1.0, TV),)
        whole = exact or options.method.name != "auto" or options.boundary == "periodic"
        if whole or psf.pending or (split := Split.of(psf, frame)) is None:
            return cls(options, psf, _applied(psf, options, _TAIL), None)
        if psf.optics is not None:  # It may be larger than the stack, and can be computed again.
            psf = replace(psf, values=split.core.values, field=split.core.field)
        return cls(options, psf, _applied(split.core, options, _HAZY_TAIL), split)

    def placed(self, corner: list[int]) -> "Channel":
        """For a tile that starts at this pixel of the frame."""
        return replace(self, psf=self.psf.placed(corner), corner=tuple(corner))


class Job:
    names: Sequence[str] = ()  # Of the channels, where a file gives them.

    def __init__(self, layout: Layout, psfs: list[Psf], options: Options) -> None:
        if len(psfs) not in (1, layout.channels):
            raise ValueError(
                f"there are {len(psfs)} PSFs for {layout.channels} channel(s): give one, or one a channel"
            )
        self.layout, self.options, self._shelf = layout, options, _RECENT
        shared = replace(options, spacing=layout.frame_spacing(options.spacing), mask=None, background=0.0)
        self.channels = [
            Channel.planned(shared.for_channel(number, layout.channels), _on_frame(psf, layout), layout.frame)
            for number, psf in enumerate(psfs * (layout.channels // len(psfs)))
        ]
        self.source(None)  # Maps that do not fit are refused now.

    def having(self, channels: list[Channel]) -> "Job":
        job = copy(self)
        job.channels, job._shelf = channels, self._shelf
        return job

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_shelf"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _shelf=_RECENT)

    def remembered(self) -> "Job":
        """A copy for a result to keep: with no buffers, and none of the user's functions."""
        quiet: Any = {"callback": None, "progress": False}
        job = self.having([replace(c, options=replace(c.options, **quiet)) for c in self.channels])
        job.options, job._shelf = replace(self.options, **quiet), _RECENT
        return job

    def for_tiles(self) -> "Job":
        """A copy that is light enough to send with every tile."""
        light = self.remembered()
        light.channels = [replace(channel, used=channel.psf) for channel in light.channels]
        light.options = replace(light.options, mask=None, background=0.0)
        return light

    def source(self, image: Any, hidden: Array | None = None) -> Frame:
        """The image with its mask and background. `hidden` is a masked array's own mask."""
        mask, background = self.options.mask, self.options.background
        if mask is not None:
            mask = self.layout.spread("mask", mask)
            hidden = mask if hidden is None else mask | hidden
        if not isinstance(background, float):
            background = self.layout.spread("background", background)
        return Frame(image, hidden, background)

    def guided(self, source: Frame) -> Frame:
        """With the guide that the bands of a colour image share. If the pixels are on disk, it is lazy."""
        axis, pixels, recipes = self.layout.channel_axis, source.pixels, [c.recipe for c in self.channels]
        if axis is None or not recipes[0].guide_noise:
            return source
        if not (isinstance(pixels, np.ndarray) or is_lazy(pixels)):
            import dask.array as da

            pixels = da.from_array(
                pixels, "16MiB", name=False, meta=np.empty((0,) * pixels.ndim, pixels.dtype)
            )
        total = sum(
            (
                pixels[(slice(None),) * axis + (slice(band, band + 1),)] - np.float64(recipe.camera.zero)
            ).astype(self.options.dtype)
            * (recipe.camera.gain / len(recipes))
            for band, recipe in enumerate(recipes)
        )
        return replace(source, guide=np.broadcast_to(total, pixels.shape))

    def frames(self) -> list[tuple[int, Index]]:
        """Each frame's channel and index."""
        return [(c, index) for c in range(self.layout.channels) for index in self.layout.indices(c)]

    @contextmanager
    def workspace(self, channel: Channel, tile: Shape | None = None) -> Iterator[Workspace]:
        """Sole use of a workspace for a channel's frames, or for a tile of one, whose borders are open."""
        options, frame = self.options, self.layout.frame
        periodic = options.boundary == "periodic" and tile in (None, frame)
        shelf = self._shelf if tile is None else _RECENT
        work = shelf.take(tile or frame, channel.psf, periodic, options.dtype, options.method.solves)
        yield work
        if work.in_use:
            shelf.put(work)

    def frame_bytes(self, tile: Shape | None = None) -> int:
        """The memory that solving one frame, or one tile, takes beyond its input and output."""
        return max(self._bytes(channel, tile) for channel in self.channels)

    def _bytes(self, channel: Channel, tile: Shape | None) -> int:
        blend, options = channel.options.blend, self.options
        priors = list(PRIORS.values()) if blend is None else [prior for _, prior in blend]
        extras = (
            (2.5, any(prior.rooted for prior in priors)),
            (2, options.mask is not None),
            (3, not isinstance(options.background, float)),
            (1, channel.split is not None),
            (11, self.layout.colour),
            (9, channel.psf.field is not None),
        )
        solver = ADAPTIVE.name if blend == ((1.0, ADAPTIVE),) else options.method.name
        images = 2.5 + _IMAGES[solver] + sum(count for count, needed in extras if needed)
        with self.workspace(channel, tile) as work:
            images += max(prior.components(work.grid.components) for prior in priors)
            images += 2.2 if work.spectral else 0
            return int(images * math.prod(work.grid.shape) * work.dtype.itemsize)

    def require_memory(self, with_output: bool) -> None:
        """Raise unless what a run has still to allocate is free."""
        output = math.prod(self.layout.shape) * self.options.dtype.itemsize if with_output else 0
        with self.workspace(self.channels[0]) as work:
            allocated = work.in_use
        memory.require(int(output) + (0 if allocated else self.frame_bytes()))

    def keep_buffers(self) -> None:
        """Hold on to workspaces for as long as this job lives: a large one, or several small ones."""
        if self._shelf is _RECENT:
            self._shelf = Shelf(max(2.2 * self.frame_bytes(), 500e6))


def _applied(psf: Psf, options: Options, tail: float) -> Psf:
    """The default solves a stack with a thin margin, if a transform is needed across but not along z."""
    compact = psf.values.ndim == 3 and 1 < len(psf.values) <= MOST_TAPS and direct_terms(psf.values) is None
    return psf.lean(tail) if compact and options.blend == ((1.0, ADAPTIVE),) else psf


def _on_frame(psf: Psf, layout: Layout) -> Psf:
    """Summed along the axes on which the image has one pixel."""
    if psf.frame is not None and psf.frame != layout.frame:
        raise ValueError(
            f"this PSF varies over frames of shape {psf.frame}, and cannot serve ones of {layout.frame}"
        )
    return replace(psf, values=psf.values.sum(layout.flat)) if layout.flat else psf
