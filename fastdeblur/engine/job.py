"""The plan for a whole array: its layout, and each channel's options, PSF and recipe."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Array, Index, Shape, Sliceable
from ..estimate.flaws import Inspection, inspect
from ..estimate.recipe import UNCALIBRATED, Recipe, as_stated
from ..files.lazy import OnDisk, as_dask
from ..model import PRIORS, TV, Options, memory
from ..operators import ANY_ERROR, MOST_TAPS, Core, Pool, Psf, Split, SplitError, Workspace
from ..psf.described import Described
from ..psf.transform import moved
from ..solvers import Backend, Frame, Source, backend_for
from .conversion import Conversion
from .layout import Layout

# Small workspaces outlive their job, since making one costs as much as several iterations.
_RECENT = Pool(32e6)

_TAIL = 0.015  # The share of the PSF's light that a thin margin may lack on each side.
_HAZY_TAIL = 0.06  # The same where the haze gives the margin a start.

# Memory is counted in images of the grid's size. Each method holds this many at its peak.
_IMAGES_OF_METHOD = {"auto": 5, "richardson-lucy": 1, "plad": 6, "iadmnd": 7, "iadmnda": 8, "pidal": 9}
_IMAGES_OF_FEATURE = {
    "data": 2.5,
    "square root": 2.5,
    "mask": 2,
    "background map": 3,
    "haze": 1,
    "errors or residuals": 3,
    "neighbours": 6,
    "depth": 2,
    "colour": 11,
    "varying psf": 9,
    "fft": 2.2,
}
_IMAGES_OF_NEIGHBOUR = 2  # For each step in time.


@dataclass(frozen=True)
class Channel:
    """What the frames and tiles of a channel share. `psf` is the part of `used` applied at full size."""

    options: Options
    used: Described
    psf: Psf
    split: Split | None
    recipe: Recipe = UNCALIBRATED
    given: Psf | None = None  # The middle of the PSF that the user gave, if any, for the report.
    corner: Sequence[int] = (0, 0)  # Where the tile starts that it has been placed at.

    @property
    def passes(self) -> bool:
        """Whether it is copied, not restored."""
        return self.used.source == "none"

    @property
    def backend(self) -> Backend:
        """The solver of its prior, once it has been calibrated."""
        return self.recipe.backend

    @property
    def share(self) -> float:
        """The light of the solver's estimate, over that of the result."""
        return (self.split.share if self.split else 1) / self.used.scale

    @property
    def whole_shift(self) -> Shape:
        """The whole pixels of a chromatic shift. The PSF takes out only the fraction that is left."""
        return tuple(map(round, self.used.shift))

    def inspected(self, frame: Frame, core: Core) -> Inspection:
        """Find the flaws of a frame or a tile, under this core of the PSF."""
        guessed = self.used.source == "fitted"
        return inspect(frame, self.options, core, self.recipe.camera, self.recipe.seeks_flaws, guessed)

    def aligned(self, values: Array) -> Array:
        """A map of the frame, moved back by the whole shift. Its edges repeat."""
        for axis, shift in enumerate(self.whole_shift, -len(self.whole_shift)):
            if shift:
                values = values.take(np.arange(values.shape[axis]) + shift, axis, mode="clip")
        return values

    @classmethod
    def planned(
        cls, options: Options, psf: Described, frame: Shape, tolerance: SplitError = ANY_ERROR
    ) -> "Channel":
        """Plan a channel.

        Its PSF is split into core and wings only if that errs by no more than `tolerance`.
        """
        if psf.field is not None and options.method.solves:
            raise ValueError(f"{options.method.name} needs one PSF for the whole image: use method='auto'")
        if options.errors:
            _require_errors(options)
        applied: Psf = psf
        if psf.shift:
            applied = replace(psf, values=moved(psf.values, psf.shift - np.round(psf.shift)))
        # The paper's solvers, and TV with a tolerance of its own, get the model exactly as stated.
        exact = options.tol is not None and options.weight != "auto" and options.blend == ((1.0, TV),)
        whole = exact or options.method.name != "auto" or options.periodic
        if whole or psf.wanted or (split := Split.of(applied, frame, tolerance)) is None:
            return cls(options, psf, _applied(applied, options, _TAIL), None)
        if backend_for(options.blend).refines_split:
            split = split.for_points()
        if psf.optics is not None:  # It may be larger than the stack, and can be computed again.
            psf = replace(psf, values=split.core.values, field=split.core.field)
        return cls(options, psf, _applied(split.core, options, _HAZY_TAIL), split)

    def placed(self, corner: Sequence[int]) -> "Channel":
        """The channel for a tile that starts at this pixel of the frame."""
        return replace(self, psf=self.psf.placed(corner), corner=tuple(corner))


@dataclass(eq=False)
class Job:
    """The plan for a whole array: its layout, its options, and what each channel is restored with."""

    layout: Layout
    options: Options
    channels: Sequence[Channel]
    conversion: Conversion = Conversion()  # From the user's image to the light that is restored.
    names: Sequence[str] = ()  # The channels' names, if a file gives them.
    unit: str = ""  # The unit of the spacing, if a file gives it.
    pool: Pool | None = None  # Its own workspaces, after `keep_buffers`.
    alone: bool = False  # Whether each channel's choices serve only the one frame that they were made on.
    revised: dict[int, Channel] = field(default_factory=dict)  # Choices that only one frame had.

    @classmethod
    def planned(cls, layout: Layout, psfs: list[Described], options: Options) -> "Job":
        """Plan a job, with one PSF for all channels or one for each."""
        count = layout.channels
        if len(psfs) not in (1, count):
            raise ValueError(f"there are {len(psfs)} PSFs for {count} channel(s): give one, or one a channel")
        if options.neighbours and layout.time_axis is None:
            remedy = "give a series of frames; if the file's axes are wrong, --axes says which one is T"
            raise ValueError(
                f"an image of shape {layout.shape} has no axis of time, so no neighbours: {remedy}"
            )
        shared = replace(options, spacing=layout.frame_spacing(options.spacing), mask=None, background=0.0)
        psfs = [_on_frame(psf, layout) for psf in psfs] * (count // len(psfs))
        channels = [
            Channel.planned(shared.for_channel(n, count), psfs[n], layout.frame) for n in range(count)
        ]
        job = cls(layout, options, channels)
        job.source(np.empty(0))  # Maps that do not fit are refused now.
        return job

    def remembered(self) -> "Job":
        """A copy for a result to keep: with no buffers, and none of the user's functions."""
        quiet = partial(replace, callback=None, progress=False)
        channels = [replace(channel, options=quiet(channel.options)) for channel in self.channels]
        revised = {number: replace(one, options=quiet(one.options)) for number, one in self.revised.items()}
        return replace(self, options=quiet(self.options), channels=channels, pool=None, revised=revised)

    def having(self, revised: Sequence[Channel | None]) -> "Job":
        """The job as it was run. `revised` has, for each frame, the choices that replaced its channel's."""
        if len(revised) == len(self.channels):
            return replace(
                self, channels=[new or old for new, old in zip(revised, self.channels, strict=True)]
            )
        return replace(self, revised={number: one for number, one in enumerate(revised) if one is not None})

    def channel_of(self, channel: int, index: Index) -> Channel:
        """The choices that one frame was restored with."""
        if not self.revised:
            return self.channels[channel]
        return self.revised.get(self.frames().index((channel, index)), self.channels[channel])

    def for_tiles(self) -> "Job":
        """A copy that is light enough to send with every tile."""
        job = self.remembered()
        channels = []
        for channel in job.channels:
            used = channel.used
            bare = Described(channel.psf.values, source=used.source, scale=used.scale, shift=used.shift)
            channels.append(replace(channel, used=bare))
        return Job(job.layout, replace(job.options, mask=None, background=0.0), channels)

    def source(self, image: Sliceable, hidden: Array | None = None) -> Source:
        """The user's image as light, with its mask and background. `hidden` is a masked array's own mask."""
        mask = self.options.mask
        background = self.options.background
        if mask is not None:
            mask = self.layout.spread("mask", mask)
            hidden = mask if hidden is None else mask | hidden
        if not isinstance(background, float):
            background = self.layout.spread("background", background)
        light = self.conversion.to_light(image, measured=True)
        recorded = self.conversion.recorded(image)
        return Source(light, hidden, background, uncorrected=recorded, depth=self.conversion.depth)

    def guided(self, source: Source) -> Source:
        """Add the guide that the bands of a colour image share. If the pixels are on disk, it is lazy."""
        if (axis := self.layout.channel_axis) is None or not any(c.recipe.guide_noise for c in self.channels):
            return source
        pixels = as_dask(source.pixels, "16MiB") if isinstance(source.pixels, OnDisk) else source.pixels
        total = 0
        for band, camera in enumerate(channel.recipe.camera for channel in self.channels):
            light = pixels[(slice(None),) * axis + (slice(band, band + 1),)] - np.float64(camera.zero)
            total = total + light.astype(self.options.dtype) * (camera.gain / len(self.channels))
        return source._replace(guide=np.broadcast_to(total, pixels.shape))

    def read(self, source: Source, index: Index) -> Frame:
        """A frame or a part of one, with the neighbours that it may draw on."""
        earlier, later = self.layout.neighbours(index, self.options.neighbours)
        before = tuple(map(source.read, earlier))
        after = tuple(map(source.read, later))
        return replace(source.read(index), before=before, after=after)

    def frames(self) -> list[tuple[int, Index]]:
        """Each frame's channel and index."""
        return [(c, index) for c in range(self.layout.channels) for index in self.layout.indices(c)]

    @contextmanager
    def workspace(self, channel: Channel, tile: Shape | None = None) -> Iterator[Workspace]:
        """Sole use of a workspace for a channel's frames, or for a tile of one, whose borders are open."""
        options = self.options
        frame = self.layout.frame
        periodic = options.periodic and tile in (None, frame)
        pool = (tile is None and self.pool) or _RECENT
        work = pool.take(tile or frame, channel.psf, periodic, options.dtype, options.method.solves)
        yield work
        if work.in_use:
            pool.put(work)

    def frame_bytes(self, tile: Shape | None = None) -> int:
        """The memory that solving one frame, or one tile, takes beyond its input and output."""
        return max(self._bytes(channel, tile) for channel in self.channels)

    def _bytes(self, channel: Channel, tile: Shape | None) -> int:
        """The peak memory of solving one frame or tile of a channel."""
        options = self.options
        blend = channel.options.blend
        priors = list(PRIORS.values()) if blend is None else [prior for _, prior in blend]
        with self.workspace(channel, tile) as work:
            used = {
                "data": True,
                "square root": any(prior.square_root for prior in priors),
                "mask": options.mask is not None,
                "background map": not isinstance(options.background, float),
                "haze": channel.split is not None,
                "errors or residuals": options.errors or options.add_residuals,
                "neighbours": options.neighbours > 0,
                "depth": self.conversion.depth is not None,
                "colour": self.layout.colour,
                "varying psf": channel.psf.field is not None,
                "fft": work.spectral,
            }
            images = sum(count for feature, count in _IMAGES_OF_FEATURE.items() if used[feature])
            images += _IMAGES_OF_METHOD[options.method.name]
            images += _IMAGES_OF_NEIGHBOUR * options.neighbours
            images += max(prior.components(work.grid.components) for prior in priors)  # The dual field.
            return int(images * math.prod(work.grid.shape) * work.dtype.itemsize)

    def require_memory(self, with_output: bool) -> None:
        """Raise unless what a run has still to allocate is free."""
        output = math.prod(self.layout.shape) * self.options.dtype.itemsize if with_output else 0
        with self.workspace(self.channels[0]) as work:
            allocated = work.in_use
        memory.require(int(output) + (0 if allocated else self.frame_bytes()))

    def keep_buffers(self) -> None:
        """Hold on to workspaces for as long as this job lives: a large one, or several small ones."""
        if self.pool is None:
            self.pool = Pool(max(2.2 * self.frame_bytes(), 500e6))


def _require_errors(options: Options) -> None:
    """Raise unless errors can be estimated under these options."""
    if not (backend_for(options.blend).estimates_errors or options.add_residuals):
        remedy = "leave out prior, weight and method; or add the residuals, whose noise is known"
        raise ValueError(f"only the default prior estimates its errors: {remedy}")
    if options.gain is None and as_stated(options) is not None:
        raise ValueError(
            "errors need the camera's gain, which this method assumes: give gain, or gain='auto'"
        )


def _applied(psf: Psf, options: Options, tail: float) -> Psf:
    """Give a stack's PSF a thin margin, if the solver allows that and no transform along z is needed."""
    compact = psf.values.ndim == 3 and 1 < len(psf.values) <= MOST_TAPS
    return psf.lean(tail) if compact and backend_for(options.blend).thin_margin else psf


def _on_frame(psf: Described, layout: Layout) -> Described:
    """Sum a PSF along the axes on which the image has one pixel."""
    if psf.frame is not None and psf.frame != layout.frame:
        raise ValueError(f"this PSF varies over frames of shape {psf.frame}, and cannot serve {layout.frame}")
    return replace(psf, values=psf.values.sum(layout.flat)) if layout.flat else psf
