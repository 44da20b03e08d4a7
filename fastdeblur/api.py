"""`deblur` for one image, and `Deblurrer` for a stream of them."""

import threading
import time
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .arrays import Array
from .auto.recipe import Recipe
from .job import Job
from .model.checks import is_lazy, numeric
from .model.frame import Frame
from .model.methods import Method
from .model.options import Options
from .model.result import Result, State, announced

_PerChannel = float | Sequence[float]


def deblur(
    image: ArrayLike,
    psf: ArrayLike | Sequence[ArrayLike],
    *,
    weight: _PerChannel | str = "auto",
    prior: str | Sequence[str] | None = None,
    method: str | Method = "auto",
    boundary: str = "open",
    bounds: tuple[float, float] = (0, np.inf),
    background: ArrayLike | None = None,
    gain: _PerChannel | str | None = None,
    offset: _PerChannel | None = None,
    read_noise: _PerChannel | None = None,
    saturation: _PerChannel | None = None,
    mask: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    dtype: DTypeLike = np.float32,
    threads: int | None = None,
    callback: Callable[[State], bool | None] | None = None,
    progress: bool = False,
    find_flaws: bool = True,
) -> Result:
    """Remove a known blur from an image with photon noise.

    Minimises ``sum((Ku + b) - f log(Ku + b)) + weight * prior(u)`` within `bounds`, where
    ``f = (image - offset) * gain``, K is convolution with `psf`, and b is the background.

    Parameters
    ----------
    image
        Real numbers of any type. NaN, infinite and masked pixels are left out of the fit. A Dask
        array gives a result whose image is a lazy Dask array.
    psf
        1 to 3 axes, which line up with the image's last ones; other axes list separate frames. Its
        origin is at index ``n // 2``, and it is scaled to sum 1. With `channel_axis`, it may be a
        list of one PSF a channel.
    weight
        Larger is smoother. ``"auto"`` is 0.01 for the adaptive prior, and for the others is chosen
        from the image.
    prior
        ``"adaptive"``, ``"tv"``, ``"edges"``, ``"smooth"``, or a blend such as
        ``"0.7*smooth+0.3*edges"``. Unstated, it is ``"tv"`` with a numeric weight and ``"adaptive"``
        without. ``"auto"`` is the same, but with a numeric weight it chooses a blend.
    method
        ``"auto"``, ``"richardson-lucy"``, or one of the paper's solvers: ``"iadmnda"``,
        ``"iadmnd"``, ``"plad"``, ``"pidal"``, or their settings such as ``IADMNDA(alpha=0.01)``.
    boundary
        ``"open"`` for a view of a larger scene, ``"periodic"`` for one that wraps round.
    bounds
        Lower and upper limits of the result, in image units.
    background
        Light that was not blurred, in image units: a number or a map. It is taken off the result.
    gain, offset, read_noise
        Photons per image unit; the value of no light, in image units; and photons rms. Unstated,
        they are 1, 0 and 0 for TV with a numeric weight (unless ``gain="auto"``), and otherwise
        estimated. A stated offset is taken off the result; an estimated one stays in it.
    saturation
        Pixels at or above this value are left out. The adaptive prior keeps them as lower limits.
    mask
        True where pixels are to be left out.
    spacing
        The pixel's size along each blurred axis, in any one unit.
    channel_axis
        The axis of channels. Each gets its own choices; `weight`, `prior`, `gain`, `offset`,
        `read_noise` and `saturation` then also accept one value a channel.
    tol
        For the default method, the estimated distance to the minimiser over the image's norm; for
        its adaptive prior, the last step over the way travelled; for the other methods, the relative
        change in one iteration. 0 runs exactly `max_iter` iterations.
    max_iter
        By default 10000; 200 for the paper's solvers; 30 for Richardson-Lucy.
    dtype
        float32 or float64, for the work and the result.
    threads
        By default, the cores that this process may use.
    callback
        Called after each iteration with an object that has ``iteration``, ``change``, ``seconds``
        and ``image``. Return True to end the run.
    progress
        Show a bar, with the time left, on standard error.
    find_flaws
        Find hot and dead pixels, cosmic rays, clipping and blank borders, and leave them out; and level
        the planes of a stack that flickers. Nothing is sought under TV with a numeric weight.

    Returns
    -------
    Result
        Its ``image`` has the input's shape and units, and is never rescaled or clipped.

    Warns
    -----
    DeblurWarning
        When the run did not converge, or the PSF, the data or the residuals look wrong.
    """
    given = dict(locals())
    started = time.perf_counter()
    del given["image"], given["psf"]
    if is_lazy(image):
        from .tiling.lazy import deblur_lazily

        return announced(deblur_lazily(image, psf, Options.checked(**given)))
    pixels, hidden = _unmasked(image)
    job = Job(pixels.shape, psf, Options.checked(**given))
    return announced(job.restore(pixels, hidden, started=started))


class Deblurrer:
    """Deblurs a stream of images of one shape, with plans, buffers and choices made once.

    The automatic choices are made on the first image that is not blank. It can be called from
    several threads, and it pickles with its choices.

    Parameters
    ----------
    shape
        The shape of every image.
    psf, **options
        As for `deblur`.
    warm_start
        Start the default method from the last result, which saves iterations on similar frames.
    """

    _job: Job
    _recipes: list[Recipe] | None

    def __init__(
        self,
        shape: Sequence[int],
        psf: ArrayLike | Sequence[ArrayLike],
        *,
        warm_start: bool = False,
        **options: Any,
    ) -> None:
        if (
            np.ndim(shape) != 1
            or not len(shape)
            or not all(isinstance(n, Integral) and int(n) > 0 for n in shape)
        ):
            raise ValueError("shape must be a tuple of positive whole numbers, such as image.shape")
        self.__setstate__((Job(tuple(map(int, shape)), psf, Options.checked(**options)), None, warm_start))

    def __call__(self, image: ArrayLike, *, out: Array | None = None) -> Result:
        """Deblur one image. `out`, of the image's shape and the job's dtype, receives the result."""
        started, (pixels, hidden) = time.perf_counter(), _unmasked(image)
        shape, dtype = self._job.layout.shape, self._job.options.dtype
        if pixels.shape != shape:
            raise ValueError(f"image has shape {pixels.shape}, but this Deblurrer was made for {shape}")
        if out is not None and not (
            isinstance(out, np.ndarray) and (out.shape, out.dtype) == (shape, dtype) and out.flags.writeable
        ):
            raise ValueError(f"out must be a writable {dtype} array of shape {shape}")
        return announced(self._job.restore(pixels, hidden, started, self._decide, out, self._last))

    def _decide(self, source: Frame) -> list[Recipe]:
        with self._deciding:
            recipes = self._recipes or self._job.decide(source)
            if not any(recipe.provisional for recipe in recipes):
                self._recipes = recipes
            return recipes

    def __getstate__(self) -> tuple[Any, ...]:
        return self._job, self._recipes, self._last is not None

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._job, self._recipes, warm = state
        self._last: dict[Any, Any] | None = {} if warm else None
        self._deciding = threading.Lock()
        self._job.keep_buffers()


def _unmasked(image: ArrayLike) -> tuple[Array, Array | None]:
    mask = getattr(image, "mask", None)  # Asking numpy.ma would import it.
    return numeric("image", image), mask if isinstance(mask, np.ndarray) else None
