"""A whole array: its channels and frames, their recipes, and the one result that sums them up."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from . import progress
from .arrays import Array, Shape
from .auto.recipe import Recipe, decide, stated_blend
from .kernels import threads
from .model import memory
from .model.frame import Frame
from .model.layout import Index, Layout
from .model.options import Options
from .model.priors import ADAPTIVE, TV
from .model.result import Result, State
from .operators.split import Split
from .operators.workspace import Shelf, Workspace
from .restore import Channel, Outcome, restore
from .summary import summarised

# Grids between these sizes go one to a thread: larger ones split well, and smaller ones spend their
# time in Python, which runs on one thread anyway.
_ACROSS_FRAMES = range(150**2, 600**2)

# Small workspaces outlive their job, since making one costs as much as several iterations.
_RECENT = Shelf(32e6)


class Job:
    def __init__(self, shape: Shape, psf: Any, options: Options, blurred: Shape | None = None) -> None:
        self.layout = layout = Layout(shape, psf, options.channel_axis, blurred)
        self.options = options
        shared = replace(options, spacing=layout.frame_spacing(options.spacing), mask=None, background=0.0)
        self.channels = [shared.for_channel(channel, layout.channels) for channel in range(layout.channels)]
        self._spread_maps()
        self._shelf = _RECENT
        self.splits = [self._split(channel) for channel in range(layout.channels)]
        # A whole widefield PSF is larger than most stacks, and is not needed again.
        layout.psfs = [
            split.core if split else psf for split, psf in zip(self.splits, layout.psfs, strict=True)
        ]

    def _split(self, channel: int) -> Split | None:
        """The paper's solvers, and TV with a tolerance of its own, get the model exactly as stated."""
        options = self.channels[channel]
        exact = options.tol is not None and options.weight != "auto" and stated_blend(options) == ((1.0, TV),)
        if exact or options.method.name != "auto" or options.boundary == "periodic":
            return None
        return Split.of(self.layout.psfs[channel], self.layout.frame)

    def channel(self, number: int, recipes: list[Recipe]) -> Channel:
        return Channel(self.channels[number], recipes[number], self.splits[number])

    @property
    def choosing_share(self) -> float:
        """Roughly the share of a call's time that its automatic choices take."""
        options, blend = self.channels[0], stated_blend(self.channels[0])
        searched = blend is None or (options.weight == "auto" and blend != ((1.0, ADAPTIVE),))
        pixels = (3e6 if searched and self.splits[0] is None else 3e4) * self.layout.channels
        return pixels / (pixels + math.prod(self.layout.shape))

    def __getstate__(self) -> dict[str, Any]:
        """Maps go as they were given, and are spread over the image again on arrival."""
        return {
            key: value for key, value in vars(self).items() if key not in ("_shelf", "_mask", "_background")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _shelf=_RECENT)
        self._spread_maps()

    def _spread_maps(self) -> None:
        mask, background, spread = self.options.mask, self.options.background, self.layout.spread
        self._mask = None if mask is None else spread("mask", mask)
        self._background = background if isinstance(background, float) else spread("background", background)

    def without_maps(self) -> "Job":
        """A copy that is light enough to send with every tile."""
        light = copy(self)
        light.options = replace(self.options, mask=None, background=0.0, callback=None)
        light.channels = [replace(options, callback=None) for options in self.channels]
        light._spread_maps()
        return light

    def source(self, image: Any, hidden: Array | None = None) -> Frame:
        """The image with its mask and background. `hidden` is a masked array's own mask."""
        mask = hidden if self._mask is None else self._mask if hidden is None else self._mask | hidden
        return Frame(image, mask, self._background)

    def frame_bytes(self, channel: int, frame: Shape | None = None) -> int:
        """The memory that solving one frame, or one tile, takes beyond its input and output."""
        blend = stated_blend(self.channels[channel])
        curved = blend is None or any(prior.curved for _, prior in blend)
        rooted = blend is None or any(prior.rooted for _, prior in blend)
        extras = 2.5 * rooted + 2 * (self._mask is not None) + 3 * (not isinstance(self._background, float))
        extras += self.splits[channel] is not None
        solver = ADAPTIVE.name if blend == ((1.0, ADAPTIVE),) else self.options.method.name
        with self.workspace(channel, frame) as work:
            return memory.solve_bytes(work, curved, solver, extras)

    def _needed_bytes(self, with_output: bool) -> int:
        """What a run has still to allocate."""
        output = math.prod(self.layout.shape) * self.options.dtype.itemsize * with_output
        with self.workspace(0) as work:
            allocated = work.in_use
        return int(output) + (0 if allocated else self.frame_bytes(0))

    def keep_buffers(self) -> None:
        """Hold on to workspaces for as long as this job lives: a large one, or several small ones."""
        self._shelf = Shelf(max(2.2 * self.frame_bytes(0), 500e6))

    def decide(self, source: Frame) -> list[Recipe]:
        layout = self.layout
        with threads.team(self.options.threads):
            return [
                decide(
                    source,
                    list(layout.indices(channel)),
                    layout.frame,
                    layout.psfs[channel],
                    options,
                    self.splits[channel],
                )
                for channel, options in enumerate(self.channels)
            ]

    @contextmanager
    def workspace(self, channel: int, frame: Shape | None = None) -> Iterator[Workspace]:
        """Sole use of a workspace for a channel's frames, or for a tile of one, whose borders are open."""
        options, layout = self.options, self.layout
        periodic = options.boundary == "periodic" and frame in (None, layout.frame)
        shelf = self._shelf if frame is None else _RECENT
        work = shelf.take(
            frame or layout.frame, layout.psfs[channel], periodic, options.dtype, options.method.solves
        )
        yield work
        if work.in_use:
            shelf.put(work)

    def restore(
        self,
        pixels: Array,
        hidden: Array | None,
        started: float,
        decide: Callable[[Frame], list[Recipe]] | None = None,
        out: Array | None = None,
        last: dict[Any, Any] | None = None,
    ) -> Result:
        """Restore every frame. `last` carries warm starts from one call to the next."""
        memory.require(self._needed_bytes(with_output=out is None))
        source, before = self.source(pixels, hidden), time.perf_counter()
        with progress.shown(self.options.progress):
            with progress.stage(self.choosing_share):
                recipes = (decide or self.decide)(source)
            choosing = time.perf_counter() - before
            out = np.empty(self.layout.shape, self.options.dtype) if out is None else out
            outcomes = self._run(source, recipes, out, last)
        each = len(outcomes) // self.layout.channels
        by_channel = [outcomes[start : start + each] for start in range(0, len(outcomes), each)]
        return replace(self.result(out, recipes, by_channel, started, choosing), flaws=self._flaws(outcomes))

    def _run(
        self,
        source: Frame,
        recipes: list[Recipe],
        out: Array,
        last: dict[Any, Any] | None,
    ) -> list[Outcome]:
        frames, callback, halted = self.frames(), self.options.callback, False
        if len(frames) > 1 and self._shelf is _RECENT and self.frame_bytes(0) > 8e6:
            self.keep_buffers()

        def watch(state: State) -> bool:
            nonlocal halted
            halted = halted or bool(callback and callback(state))
            return halted

        def solve(number: int, team: int | None) -> Outcome:
            channel, index = frames[number]
            starts = None if last is None else last.setdefault(number, {})
            with self.workspace(channel) as work, threads.team(team), progress.stage(share):
                return restore(
                    work,
                    source[index],
                    self.channel(channel, recipes),
                    out[index],
                    callback and watch,
                    starts,
                )

        count, share = self.options.threads or threads.available(), (1 - self.choosing_share) / len(frames)
        if 1 < count <= len(frames) // 2 and not callback and math.prod(self.layout.frame) in _ACROSS_FRAMES:
            pool, outcomes = ThreadPoolExecutor(count), []
            try:
                for outcome in pool.map(solve, range(len(frames)), repeat(1)):
                    outcomes.append(outcome)
                    progress.reach(len(outcomes) / len(frames))
                return outcomes
            finally:
                pool.shutdown(cancel_futures=True)
        return [solve(number, count) for number in range(len(frames))]

    def _flaws(self, outcomes: list[Outcome]) -> Array:
        """One mask from those of the frames. Where there are no flaws, it takes no memory."""
        mask = np.zeros(self.layout.shape, bool)
        for (_, index), outcome in zip(self.frames(), outcomes, strict=True):
            if outcome.flaws is not None:
                mask[index] = outcome.flaws
        return mask

    def frames(self) -> list[tuple[int, Index]]:
        return [(c, index) for c in range(self.layout.channels) for index in self.layout.indices(c)]

    def result(
        self,
        image: Any,
        recipes: list[Recipe],
        outcomes: list[list[Outcome]],
        started: float,
        choosing: float,
    ) -> Result:
        return summarised(self.layout, self.channels, image, recipes, outcomes, started, choosing)
