"""One picture of a run: before and after, a zoom, the PSF, residuals and convergence."""

import io
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, PowerNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from .arrays import Array, Window, as_volume, within
from .job import Job
from .model.result import Result


def drawn(title: str, job: Job, pixels: Any, result: Result, names: Any, unit: str) -> bytes:
    """A PNG of the first frame of the first channel; of a large frame, the middle."""
    layout, options = job.layout, job.channels[0].options
    most = (2048, 2048) if len(layout.frame) < 3 else (48, 384, 384)
    window = tuple(
        slice(max(n - m, 0) // 2, min((n + m) // 2, n)) for n, m in zip(layout.frame, most, strict=False)
    )
    index = within(next(layout.indices(0)), window)
    frame = job.source(pixels)[index].loaded()
    gain, offset, read_noise = (
        np.ravel(value)[0] for value in (result.gain, result.offset, result.read_noise)
    )
    # Both pictures show the same thing: the image less what the result has had taken off.
    before = frame.pixels.astype(np.float32) - (options.offset or 0) - frame.background
    after, psf = as_volume(np.asarray(result.image[index], np.float32)), as_volume(job.channels[0].psf.values)
    if (left_out := frame.left_out(options.saturation)) is not None:
        before[left_out] = np.nan
    before = as_volume(before)
    model = fftconvolve(
        np.pad(after, [((m - 1) // 2, m // 2) for m in psf.shape], "edge"), psf.astype(np.float32), "valid"
    )
    if split := job.channels[
        0
    ].split:  # The haze is not kept, so take it from what the core leaves unexplained.
        left = np.nan_to_num(before - (model := split.share * model))
        model += gaussian_filter(left, np.subtract(split.sides, 1))
    photons = (model + frame.background - (offset if options.offset is None else 0)) * gain + read_noise**2
    residuals = (before - model) * gain / np.sqrt(np.maximum(photons, 0.1))

    deep, spacing = len(after) > 1, (1, 1, *(options.spacing or (1, 1, 1)))[-3:]
    at = np.unravel_index(_busiest(after), after.shape)
    zoom: Window = tuple(
        slice(max(min(c - n // 8, n - n // 4), 0), max(c + n // 8, n // 4) + 1)
        for c, n in zip(at[1:], after.shape[1:], strict=True)
    )
    low, high = np.percentile(after, (0.5, 99.9))
    high = max(high, 0.02 * after.max(), low + 1e-30)
    style = {"cmap": "gray", "norm": AsinhNorm((high - low) / 5, vmin=0, vmax=high - low)}
    figure = Figure(figsize=(15, 12 if deep else 8.6), layout="constrained")
    panels = figure.subplots(3 if deep else 2, 4)
    for row, (name, volume) in enumerate((("before", before), ("after", after))):
        _show(panels[0, row], volume[at[0]] - low, name + f", plane {at[0]}" * deep, **style)
        _show(panels[0, row + 2], volume[at[0]][zoom] - low, f"{name}, zoom", **style)
        if deep:
            _show(
                panels[1, row], volume[:, at[1]] - low, f"{name}, XZ", aspect=spacing[0] / spacing[2], **style
            )
            _show(
                panels[1, row + 2],
                volume[:, :, at[2]] - low,
                f"{name}, YZ",
                aspect=spacing[0] / spacing[1],
                **style,
            )
    last = panels[-1]
    cuts = np.vstack(
        [psf[len(psf) // 2], *([np.full(psf.shape[2], np.nan), psf[:, psf.shape[1] // 2]] * deep)]
    )
    _show(last[0], cuts, "PSF" + ", XY above XZ" * deep, cmap="magma", norm=PowerNorm(0.4))
    shown = _show(last[1], residuals[at[0]], "residuals, in noise units", cmap="RdBu_r", vmin=-4, vmax=4)
    figure.colorbar(shown, ax=last[1], shrink=0.6)
    last[2].semilogy([s.iteration for s in result.history], [max(s.change, 1e-9) for s in result.history])
    last[2].set(
        title=f"convergence: {result.reason}", xlabel="iteration", ylabel="stopping measure", box_aspect=1
    )
    last[3].axis("off")
    last[3].text(0, 1, _caption(result), va="top", family="monospace", size=9, parse_math=False)
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A letter that the font lacks, or a blank image.
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    return picture.getvalue()


def _busiest(volume: Array) -> int:
    """The flat index of a place with much fine detail."""
    detail = np.abs(volume - gaussian_filter(volume, (0, 2, 2)))
    return int(gaussian_filter(detail, (1, 6, 6), mode="constant").argmax())


def _show(panel: Any, values: Array, title: str, **style: Any) -> Any:
    panel.set(title=title, xticks=[], yticks=[])
    return panel.imshow(values, **style)


def _caption(result: Result) -> str:
    figures = {
        name: np.ravel(getattr(result, name))[0] for name in ("weight", "gain", "offset", "read_noise")
    }
    lines = [f"{'prior':12}{np.ravel(result.prior)[0]}", f"{'method':12}{result.method}"]
    lines += [f"{name:12}{value:.4g}" for name, value in (figures | result.fit._asdict()).items()]
    return "\n".join(lines + [f"\n{textwrap.fill(note, 44)}" for note in result.notes[:3]])
