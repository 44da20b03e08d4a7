"""The panels of one channel in the report."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, PowerNorm, to_rgba_array
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..arrays import Array
from ..calibrate import Channel
from ..operators import Psf
from . import measures, significance
from .comparison import Comparison

_ZOOM = 32  # Pixels, or so many times four widths of the PSF.
_TINTS = to_rgba_array(significance.COLOURS, alpha=[0, 0.6, 0.6])
_CHANGED = (0.5, 2)  # The finishing solve's tint fades in between changes of so many sigmas.
_UNEXPLAINED = (4, 6)  # That of the matched residuals does between these.
_LESS_AND_MORE = to_rgba_array(["#30b0ff", "#ff4030"])
METHOD = (
    "The finishing solve is tinted where it changed the network's mix by about a sigma or more. What is "
    "unexplained is tinted where the residuals, smoothed by the PSF, pass 4 sigma. Red is light that was "
    "added, or that the result still lacks, and blue is the opposite. Those two panels show all the planes "
    "of a stack. Each maximum has a stretch of its own."
)


class Band:
    """Draws the panels of one channel."""

    def __init__(self, view: Comparison, channel: Channel, unit: str) -> None:
        self._view = view
        self._channel = channel
        self._unit = unit
        self._spacing = np.array((1, 1, *(channel.options.spacing or (1, 1, 1)))[-3:], float)
        self._fwhm = np.maximum(channel.psf.core.fwhm, 2) * (np.array(view.after.shape) > 1)
        self._peaks = measures.prominent(view, self._fwhm / 2.355)
        self._place = self._peaks[len(self._peaks) // 8]
        sky = measures.sky_of(view, self._place[0])
        self._sky = sky
        # The stretch is set by the input's sky, so that noise or holes that a run has added stand out.
        top = float(np.nanquantile(view.after, 0.999)) - sky.level
        noise = max(sky.before, top / 1000, 1e-30)
        norm = AsinhNorm(3 * noise, vmin=-4 * noise, vmax=max(top, 10 * noise))
        self._style = {"cmap": "gray", "norm": norm}

    def draw(self, panels: Array) -> None:
        """Draw one channel's panels: two rows of six, and for a stack two more between them."""
        view = self._view
        z, y, x = self._place
        dz, dy, dx = self._spacing
        reach = max(_ZOOM, int(6 * self._fwhm.max()))
        middle = np.minimum((y, x), np.subtract(view.after.shape[1:], reach))
        zoom = z, *map(slice, np.maximum(middle - reach, 0), np.maximum((y, x), reach) + reach)
        flat = dy / dx if view.after.shape[1] > 1 else "auto"
        deep = len(panels) > 2
        for column, (name, volume) in enumerate((("before", view.before), ("after", view.after))):
            volume = volume - self._sky.level
            self._grey(panels[0, column], volume[z], name + f", plane {z}" * deep, flat)
            self._grey(panels[0, column + 2], volume[zoom], f"{name}, zoom", flat)
            if deep:
                self._grey(panels[1, column], volume[:, y], f"{name}, XZ", dz / dx)
                self._grey(panels[1, column + 2], volume[:, :, x], f"{name}, YZ", dz / dy, 1)
                for axis, aspect in enumerate((flat, dz / dx, dz / dy)):
                    title = f"{name}, maximum along {'zyx'[axis]}"
                    panel = panels[2, column + 2 * axis]
                    self._grey(
                        panel, np.fmax.reduce(volume, axis), title, aspect, 2 - axis // 2, projected=True
                    )
        self._features(panels[0, 4], z, "all", flat)
        self._features(panels[0, 5], zoom, "zoom", flat)
        if deep:
            self._features(panels[1, 4], np.s_[:, y], "XZ", dz / dx)
            self._features(panels[1, 5], np.s_[:, :, x], "YZ", dz / dy)
        self._profile(panels[-1, 0])
        self._finishing(panels[-1, 1], flat)
        self._tinted(
            panels[-1, 2], measures.unexplained(view, self._fwhm), _UNEXPLAINED, "still unexplained", flat
        )
        self._residuals(panels[-1, 3], flat)
        self._psfs(panels[-1, 4])
        panels[-1, 5].axis("off")
        panels[-1, 5].text(0, 1, self._figures(), va="top", family="monospace", size=10)

    def _grey(
        self, panel: Axes, values: Array, title: str, aspect: Any, axis: int = 2, projected: bool = False
    ) -> None:
        """Show light, with a scale bar along this `axis` of the volume."""
        _show(panel, values, title, aspect=aspect, **(_own_style(values) if projected else self._style))
        self._scale_bar(panel, axis)

    def _finishing(self, panel: Axes, aspect: Any) -> None:
        if self._view.finishing is None:
            panel.axis("off")
        else:
            self._tinted(panel, self._view.finishing, _CHANGED, "finishing solve", aspect)

    def _tinted(self, panel: Axes, sigmas: Array, ends: tuple[float, float], name: str, aspect: Any) -> None:
        """The result, tinted by the most extreme of the `sigmas` along z."""
        extreme = np.take_along_axis(sigmas, np.abs(sigmas).argmax(0)[None], 0)[0]
        tint = _LESS_AND_MORE[(extreme > 0).astype(int)]
        tint[..., 3] = np.interp(np.abs(extreme), ends, (0, 0.9))
        title = f"{name}: {100 * np.mean(np.abs(sigmas) > np.mean(ends)):.2g}% of the pixels"
        light = np.fmax.reduce(self._view.after) - self._sky.level
        _show(panel, light, title, aspect=aspect, **(_own_style(light) if len(sigmas) > 1 else self._style))
        panel.imshow(tint, aspect=aspect)

    def _features(self, panel: Axes, index: Any, name: str, aspect: Any) -> None:
        """The result, tinted where a feature is clear of its error and where one is not."""
        if self._view.significance is None:
            panel.axis("off")
            return
        title = f"{name}: clear in blue, doubtful in orange"
        _show(panel, self._view.after[index] - self._sky.level, title, aspect=aspect, **self._style)
        verdicts = significance.verdicts(self._view.significance[index])
        panel.imshow(_TINTS[verdicts], aspect=aspect)

    def _step(self, axis: int) -> tuple[float, str]:
        """A pixel's size, and its unit."""
        if self._unit and self._channel.options.spacing:
            return self._spacing[axis], self._unit.replace("um", "\u00b5m")
        return 1, "pixels"

    def _scale_bar(self, panel: Axes, axis: int = 2) -> None:
        step, unit = self._step(axis)
        length = _round_under(step * abs(np.diff(panel.get_xlim())[0]) / 4)
        bar = AnchoredSizeBar(panel.transData, length / step, f"{length:g} {unit}", "lower right", color="w")
        bar.patch.set(facecolor="black", edgecolor="none", alpha=0.5)
        bar.size_bar.get_children()[0].set(linewidth=2)
        panel.add_artist(bar)

    def _profile(self, panel: Axes) -> None:
        """Plot a row before and after, on a scale that shows both the sky and the peak."""
        z, y, x = self._place
        reach = max(_ZOOM, int(6 * self._fwhm[2]))
        columns = np.arange(max(x - reach, 0), min(x + reach, self._view.after.shape[2]))
        panel.plot(columns, self._view.before[z, y, columns], color="0.55", label="before")
        panel.plot(columns, self._view.after[z, y, columns], color="C3", label="after")
        knee = 10 * max(self._sky.before, 1e-30)
        level = self._sky.level

        def stretched(values: Array) -> Array:
            return np.arcsinh((values - level) / knee)

        def plain(values: Array) -> Array:
            return level + knee * np.sinh(values)

        panel.set_yscale("function", functions=(stretched, plain))
        low, high = stretched(np.array(panel.get_ylim()))
        even = plain(np.linspace(low, high, 7))
        steps = [_round_under(gap) for gap in np.diff(even)]
        ticks = sorted({steps[n] * round(tick / steps[n]) + 0.0 for n, tick in enumerate(even[1:-1])})
        panel.set_yticks(ticks, [f"{tick:.7g}" for tick in ticks])
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        panel.set(title=f"along row {y}", xlabel="column", box_aspect=0.9)
        panel.legend(fontsize=8)

    def _residuals(self, panel: Axes, aspect: Any) -> None:
        z = self._place[0]
        left_out = self._view.left_out[self._place[0]]
        title = "residuals, to 4 sigma; left out in green"
        _show(panel, self._view.residuals[z], title, cmap="RdBu_r", vmin=-4, vmax=4, aspect=aspect)
        rows, columns = np.nonzero(left_out)
        every = len(rows) // 20000 + 1
        panel.scatter(columns[::every], rows[::every], s=2, color="#00a000", marker="s", linewidths=0)

    def _psfs(self, panel: Axes) -> None:
        """Show the PSF that was used, beside the one that was given."""
        given = self._channel.given
        used = self._channel.psf
        reach = np.minimum(used.core.pixels(3.5, 2), 40)
        cuts = [_cuts(psf, reach) for psf in (given or used, used)]
        title = "PSF used; none was given"
        shown = cuts[1]
        if given:
            title = "PSF given, and used"
            shown = np.hstack([cuts[0], np.nan * cuts[0][:, :1], cuts[1]])
        if reach[0]:
            title += "; XY above XZ"
        _show(panel, shown, title, cmap="magma", norm=PowerNorm(0.4, 0, 1))

    def _figures(self) -> str:
        """The table of figures before and after, as text."""
        view = self._view
        channel = self._channel
        camera = self._channel.camera
        angles = np.arange(4) * np.pi / 4 if view.after.shape[1] > 1 else np.zeros(1)
        ways = {"FWHM": (np.c_[0 * angles, np.sin(angles), np.cos(angles)], 2)}
        if len(view.after) > 1:
            ways["  along z"] = (np.array([[1.0, 0, 0]]), 0)
        lines = [f"{'':12}{'before':>9}{'after':>9}"]
        for name, (directions, axis) in ways.items():
            step, unit = self._step(axis)

            pair = measures.resolution(view, self._fwhm, directions, axis)
            widths = (_width_text(width, step) for width in pair)
            lines.append(f"{name:12}" + "".join(f"{width:>9}" for width in widths) + f" {unit}")
        lines += [f"{'sky noise':12}{self._sky.before:9.3g}", ""]
        if self._sky.after > 1.2 * self._sky.before:
            lines.insert(-1, f"THE SKY IS {self._sky.after / max(self._sky.before, 1e-30):.1f} TIMES NOISIER")
        if channel.passes:
            return "\n".join([*lines, "passed through untouched"])
        sizes = " x ".join(f"{width:.1f}" for width in channel.psf.core.fwhm if width)
        facts = {
            "PSF": f"{channel.used.source}, varying" if channel.psf.field else channel.used.source,
            "PSF width": f"{sizes} pixels",
        }
        facts |= {"weight": f"{channel.weight:.4g}", "gain": f"{camera.gain:.4g}"}
        facts |= {"offset": f"{camera.offset:.4g}", "left out": f"{np.count_nonzero(view.left_out)} pixels"}
        return "\n".join(lines + [f"{name:12}{value}" for name, value in facts.items()])


def _own_style(values: Array) -> dict[str, Any]:
    low, high = np.nanquantile(values, (0, 0.999))
    return {"cmap": "gray", "norm": PowerNorm(0.7, low, max(high, low + 1e-30))}


def _width_text(pixels: float, step: float) -> str:
    """Write a width in the unit of `step`. One that pixels cannot show is given as a limit."""
    if np.isnan(pixels):
        return "?"
    if pixels < measures.FINEST:
        return f"<{measures.FINEST * step:.2g}"
    return f"{pixels * step:.2g}"


def _round_under(value: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(max(value, 1e-300)))
    return float(power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= value))


def _cuts(psf: Psf, reach: Array) -> Array:
    """A picture of a PSF: its focal plane and, under that, its XZ section."""
    volume = psf.core.cut(reach)
    volume /= volume.max()
    side = [np.full((1, volume.shape[2]), np.nan), volume[:, reach[1]]] if reach[0] else []
    return np.vstack([volume[reach[0]], *side])


def _show(panel: Axes, values: Array, title: str, **style: Any) -> None:
    panel.set(title=title, xticks=[], yticks=[])
    panel.imshow(values, interpolation_stage="rgba", **style)
