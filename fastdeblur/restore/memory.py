"""The workspaces in which frames are solved, and the memory that they take."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..arrays import Shape
from ..calibrate import Calibration, Channel
from ..model import PRIORS, memory
from ..operators import Pool, Workspace

# Small workspaces outlive their call, since making one costs as much as several iterations.
_RECENT = Pool(32e6)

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
    "coverage": 2,
    "new grid": 3,
    "colour": 11,
    "varying psf": 9,
    "fft": 2.2,
    "scaled step": 2,
}
_IMAGES_OF_NEIGHBOUR = 2  # For each step in time.


@contextmanager
def workspace(
    calibration: Calibration, channel: Channel, tile: Shape | None = None, pool: Pool | None = None
) -> Iterator[Workspace]:
    """Sole use of a workspace for a channel's frames, or for a tile of one, whose borders are open."""
    options = calibration.options
    frame = calibration.layout.frame
    periodic = options.periodic and tile in (None, frame)
    pool = pool or _RECENT
    work = pool.take(tile or frame, channel.psf, periodic, options.dtype, options.method.solves)
    yield work
    if work.in_use:
        pool.put(work)


def own_pool(calibration: Calibration) -> Pool:
    """A pool that holds on to a large workspace, or to several small ones."""
    return Pool(max(2.2 * frame_bytes(calibration), 500e6))


def frame_bytes(calibration: Calibration, tile: Shape | None = None) -> int:
    """The memory that solving one frame, or one tile, takes beyond its input and output."""
    return max(_bytes(calibration, one, tile) for one in (*calibration.channels, *calibration.own.values()))


def _bytes(calibration: Calibration, channel: Channel, tile: Shape | None) -> int:
    """The peak memory of solving one frame or tile of a channel."""
    options = calibration.options
    blend = channel.options.blend
    priors = list(PRIORS.values()) if blend is None else [prior for _, prior in blend]
    with workspace(calibration, channel, tile) as work:
        used = {
            "data": True,
            "square root": any(prior.square_root for prior in priors),
            "mask": options.mask is not None,
            "background map": not isinstance(options.background, float),
            "haze": channel.split is not None,
            "errors or residuals": options.errors or options.add_residuals,
            "neighbours": options.neighbours > 0,
            "coverage": calibration.conversion.coverage is not None,
            "new grid": channel.lattice is not None,
            "colour": calibration.layout.colour,
            "varying psf": channel.psf.field is not None,
            "fft": work.spectral,
            "scaled step": channel.options.method.is_scaled,
        }
        images = sum(count for feature, count in _IMAGES_OF_FEATURE.items() if used[feature])
        images += _IMAGES_OF_METHOD[options.method.name]
        images += _IMAGES_OF_NEIGHBOUR * options.neighbours
        images += max(prior.components(work.grid.components) for prior in priors)  # The dual field.
        return int(images * math.prod(work.grid.shape) * work.dtype.itemsize)


def require_memory(calibration: Calibration, with_output: bool, pool: Pool | None) -> None:
    """Raise unless what a run has still to allocate is free."""
    output = math.prod(calibration.layout.shape) * calibration.options.dtype.itemsize if with_output else 0
    with workspace(calibration, calibration.channels[0], pool=pool) as work:
        allocated = work.in_use
    memory.require(int(output) + (0 if allocated else frame_bytes(calibration)))
