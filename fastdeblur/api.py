"""`deblur` for one image, `combine` for many exposures of one, and `Deblurrer` for a stream."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import progress as bar
from .arrays import Array, Keywords, Map, StrPath
from .calibrate import Calibration, calibrate, for_channels, for_frames, plan
from .calibrate.mosaic import may_be_mosaic
from .inputs import as_image, files_in_setup, like, options_from
from .kernels import blas
from .model import Clock, Method, Options, State, announce, is_nddata, pixels_of
from .model.image import Image
from .operators import Pool
from .psf.sources import PsfLike
from .restore import Warm, restore
from .restore.memory import own_pool
from .result import Result

_PerChannel = float | Sequence[float]


def deblur(
    image: ArrayLike | Image,
    psf: PsfLike = "auto",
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
    progress: bool | Callable[[float], object] = False,
    find_flaws: bool = True,
    refine: bool | str = "auto",
    dark: Map | Sequence[StrPath] = None,
    flat: Map | Sequence[StrPath] = None,
    errors: bool = False,
    add_residuals: bool = False,
    align_channels: bool | StrPath = False,
    error_map: Map = None,
    weight_map: Map = None,
    neighbours: int = 0,
    bias: Map | Sequence[StrPath] = None,
    debayer: bool | str | None = None,
    upsample: int = 1,
    deskew: bool = False,
    setup: StrPath | None = None,
) -> Result:
    """Remove the blur from an image with photon noise.

    Minimises ``sum((Ku + b) - f log(Ku + b)) + weight * prior(u)`` within `bounds`, where
    ``f = (image - offset) * gain``, K is convolution with `psf`, and b is the background. The default
    prior is learned, and has no formula: a small network mixes Richardson-Lucy's iterates, pixel by pixel.

    Parameters
    ----------
    image
        Real numbers of any type. NaN, infinite and masked pixels are left out of the fit. A Dask
        array gives a result whose image is a lazy Dask array. The axes, pixel size and optics of a
        `fastdeblur.files.Image` are used as a file's are. An xarray's dimensions named z, y and x are
        the blurred ones, and it gives an xarray. astropy's `CCDData` or `NDData` gives one too, with its
        unit, mask and WCS.
    psf
        1 to 3 axes, which line up with the image's last ones; other axes list separate frames. Its
        origin is at index ``n // 2``, and it is scaled to sum 1. With `channel_axis`, it may be a
        list of one PSF a channel. It may also be a file, or a spec such as ``"gaussian:1.5"``,
        ``"stars"`` or ``"widefield:na=1.4,wavelength=520,index=1.515"``. ``"auto"`` takes it from the image.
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
        The pixel's size along each blurred axis, in any one unit; in micrometres for a PSF that is
        computed from optics or read from a file.
    channel_axis
        The axis of channels. Each gets its own choices; `weight`, `prior`, `gain`, `offset`,
        `read_noise` and `saturation` then also accept one value a channel. If it is the last axis and
        has length 3, they are the bands of a colour image, and share the default's mix.
    tol
        For the default method, the estimated distance to the minimiser over the image's norm; for
        its adaptive prior, the last step's share of all the movement so far; for the other methods, the
        relative change in one iteration. 0 runs exactly `max_iter` iterations.
    max_iter
        By default 10000; 200 for the paper's solvers, or 1000 if they are scaled; 30 for Richardson-Lucy.
    dtype
        float32 or float64, for the work and the result.
    threads
        By default, the cores that this process may use.
    callback
        Called after each iteration with an object that has ``iteration``, ``change``, ``seconds``
        and ``image``. Return True to end the run.
    progress
        Show a bar, with the time left, on standard error. Or a function that is told the share done,
        from 0 to 1, and may raise to abandon the call.
    find_flaws
        Find hot and dead pixels, cosmic rays, clipping and blank borders, and leave them out; and level
        the planes of a stack that flickers. Nothing is sought under TV with a numeric weight.
    refine
        ``"auto"``, under the adaptive prior, fits aberration that was left unstated, and never changes a
        PSF's width. True fits width, roundness and aberration freely. False uses the PSF exactly as given.
    dark, flat
        A dark frame, with the camera's offset in it; and an image of even light, with its own dark taken off.
        Each is one plane, or one a channel. The result is free of both, and the noise stays that of photons.
        Several are averaged: a stack of them, a list of files, or a folder.
    errors
        Give each pixel's error as the result's ``error``. It needs the default prior, or `add_residuals`.
    add_residuals
        Add what the result leaves unexplained, which is mostly noise, so that faint light can be measured.
    align_channels
        Move each channel onto the first, by the chromatic shift of the beads or stars that the PSF was
        measured on; or by that of the beads in this file.
    error_map, weight_map
        Each pixel's standard error, or its inverse variance, in any unit. Pixels with no weight are left out,
        and the fit allows for parts that are shallower than the rest.
    neighbours
        In a series, let each frame draw on up to so many frames on each side, wherever the specimen is the
        same within the noise. Time is the first axis that lists frames, or the one that is named T.
    bias
        Frames of no exposure, given as `dark` is. With them, a dark of another exposure is scaled, and raw
        flats lose the camera's offset.
    debayer
        Give a raw colour mosaic as RGB, along a new last axis. It is the pattern, such as ``"RGGB"``, or True
        to take that from the file or the pixels. Unstated, only a camera's RAW file gives RGB.
    upsample
        Restore onto pixels that are 2, 3 or 4 times smaller across the field. The values keep their level,
        and `psf` is still given in the data's pixels.
    deskew
        Stand a sheared stack upright once it is restored. The shear is that of the PSF.
    setup
        A file that ``--save-setup`` wrote, with the instrument's optics or PSF, its camera, darks and flats.
        The other arguments overrule it.

    Returns
    -------
    Result
        Its ``image`` has the input's units, and is never clipped. Only a widefield stack is rescaled.

    Warns
    -----
    DeblurWarning
        When the run did not converge, or the PSF, the data or the residuals look wrong.

    Examples
    --------
    >>> truth, counts = fd.simulate(scene, fd.psf.gaussian(1.5), peak=200)
    >>> result = fd.deblur(counts, "gaussian:1.5")
    >>> result.converged, fd.snr(truth, result.image) > fd.snr(truth, counts) + 2
    (True, True)
    """
    keywords = dict(locals())
    del keywords["image"], keywords["psf"]
    clock = Clock()
    given, options = as_image(image, options_from(psf, keywords, image))
    with bar.shown(options.progress), blas.on_one_thread():
        calibration = calibrate(plan(given, options), given, clock)
        result = like(image, restore(calibration, given, clock))
    announce(result.findings)
    return result


def combine(frames: Any, psf: PsfLike = "auto", best: float = 1.0, **options: Any) -> Result:
    """Make one restored image from many exposures of a scene, on the first one's pixels and in its units.

    The frames are registered by their WCS or their content, matched in sky and transparency, and weighed by
    their depth and sharpness. What only a few of them show is rejected. A frame that cannot be used is left
    out, with a warning that names it. Stacks, a detector's elements, and frames whose PSFs have unlike shapes
    are *views*: they are registered by a shift, and weighed frequency by frequency.

    Parameters
    ----------
    frames
        A list of arrays, `fastdeblur.files.Image`s, `CCDData`s or files; a folder; or one array or file whose
        first axis lists them. Each is a frame, a raw mosaic or a stack, and may have channels. A file of an
        array detector, such as an Airyscan, gives its elements. Files are read one at a time.
    psf
        As for `deblur`, or a list with one for each frame. ``"auto"`` and ``"stars"`` measure the stack.
    best
        The share of the frames to keep, the sharpest first.
    **options
        As for `deblur`. `bias`, `dark`, `flat`, `mask` and the camera's figures are those of each exposure.

    Returns
    -------
    Result
        Its ``stack`` is the image before it was restored, and its ``exposures`` tell of each frame.

    Examples
    --------
    >>> psf = fd.psf.gaussian(1.5)
    >>> frames = [fd.simulate(np.roll(scene, n, 1), psf, peak=200, seed=n)[1] for n in range(4)]
    >>> result = fd.combine(frames, psf)
    >>> [round(exposure.shift[1]) for exposure in result.exposures]
    [0, 1, 2, 3]
    """
    from .combining import stacked
    from .inputs.exposures import listed

    clock = Clock()
    checked = options_from(psf, options)
    with bar.shown(checked.progress):
        stack = stacked(
            listed(frames, checked, [psf, *options.values(), *files_in_setup(options)]), checked, best
        )
        result = stack.added_to(restore(calibrate(stack.plan, stack.image, clock), stack.image, clock))
    announce(result.findings)
    return result


class Deblurrer:
    """Deblurs a stream of images of one shape, with plans, buffers and choices made once.

    The automatic choices are made on the first image that shows more than noise. It can be called from
    several threads, and it pickles with its choices.

    Parameters
    ----------
    shape
        The shape of every image.
    psf, **options
        As for `deblur`.
    warm_start
        Start a named prior from the last result, which saves iterations on similar frames.

    Examples
    --------
    >>> restore = fd.Deblurrer(scene.shape, "gaussian:1.5")
    >>> frames = [fd.simulate(scene, fd.psf.gaussian(1.5), peak=200, seed=n)[1] for n in range(3)]
    >>> len({restore(frame).gain for frame in frames})
    1
    """

    __module__ = "fastdeblur"
    _asked: Options | None  # Until it is pickled: the options that it was made with.

    def __init__(
        self, shape: Sequence[int], psf: PsfLike = "auto", *, warm_start: bool = False, **options: Any
    ) -> None:
        sides = list(shape) if np.ndim(shape) == 1 else []
        if not sides or not all(isinstance(n, Integral) and int(n) > 0 for n in sides):
            raise ValueError("shape must be a tuple of positive whole numbers, such as image.shape")
        if options.get("error_map") is not None or options.get("weight_map") is not None:
            raise ValueError("an error or weight map belongs to one image: use deblur, or give a mask")
        blank = np.broadcast_to(np.float32(0), sides)
        asked = options_from(psf, options)
        # Until there are pixels to show a mosaic's pattern, any will do.
        ahead = replace(asked, debayer="RGGB") if asked.debayer is True else asked
        self._begin(plan(*as_image(blank, ahead)), settled=False, warm_start=warm_start)
        self._asked = asked

    def _begin(self, calibration: Calibration, settled: bool, warm_start: bool) -> None:
        """Initialise from a calibration. It is `settled` if its automatic choices have been made."""
        self._calibration = calibration
        self._settled = settled
        self._asked = None
        self._deciding = threading.Lock()
        self._last: Warm = {} if warm_start else None
        self._pool: Pool | None = None

    def __call__(self, image: ArrayLike, *, out: Array | None = None) -> Result:
        """Deblur one image. `out`, of the image's shape and the result's dtype, receives the result."""
        clock = Clock()
        pixels, mask = pixels_of(image)
        shape = self._calibration.input_shape
        options = self._calibration.options
        if pixels.shape != shape:
            raise ValueError(f"image has shape {pixels.shape}, but this Deblurrer was made for {shape}")
        if out is not None and (options.debayer or options.finer > 1 or options.deskew):
            raise ValueError("out cannot receive a result on a new grid: leave it out")
        fits = isinstance(out, np.ndarray) and (out.shape, out.dtype) == (shape, options.dtype)
        if out is not None and not (fits and out.flags.writeable):
            raise ValueError(f"out must be a writable {options.dtype} array of shape {shape}")
        pixels = np.asarray(pixels)
        if out is not None and options.neighbours and np.may_share_memory(out, pixels):
            pixels = pixels.copy()  # Later frames still need those that have been restored.
        given = Image(pixels, self._calibration.axes[-pixels.ndim :], origin="array", mask=mask)
        with bar.shown(options.progress):
            calibration = self._calibrated(given, clock)
            into = None if calibration.conversion.regridding else out
            result = restore(calibration, given, clock, into, self._last, self._pool)
        if out is not None and result.image is not out:
            out[...] = result.image
            result = replace(result, image=out)
        announce(result.findings)
        return like(image, result) if is_nddata(image) else result

    def _calibrated(self, image: Image, clock: Clock) -> Calibration:
        """The choices for an image. The channels' are kept from the first that shows more than noise."""
        with self._deciding:
            first = not self._settled
            calibration = for_channels(self._planned(image), image, clock) if first else self._calibration
            if not any(channel.provisional for channel in calibration.channels):
                self._calibration = calibration
                self._settled = True
            self._pool = self._pool or own_pool(calibration)
        return for_frames(calibration, image, measured_here=first)

    def _planned(self, image: Image) -> Calibration:
        """The plan for the first image, which is made again if its pixels must show that it is a mosaic."""
        asked = self._asked
        if asked is None or not (asked.debayer is True or may_be_mosaic(image, asked)):
            return self._calibration
        return plan(*as_image(image.data, asked))

    def __getstate__(self) -> Keywords:
        from . import pickles

        warm = self._last is not None
        return pickles.stored(calibration=self._calibration, settled=self._settled, warm_start=warm)

    def __setstate__(self, stored: Keywords) -> None:
        from . import pickles

        state = pickles.loaded(stored)
        self._begin(state["calibration"], state["settled"], state["warm_start"])
