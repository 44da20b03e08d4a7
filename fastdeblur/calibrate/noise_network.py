"""A small network that tells how much of the power in an image's blocks is noise.

Blocks of like brightness form groups. The network sees each group's spectrum beside the PSF's transfer
function, its neighbours' spectra and the mean of all. `tools/train_noise.py` makes its weights.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .spectra import FAINT, FAINTEST, MIDDLE, STRONG, Spectra

WEIGHTS = Path(__file__).with_name("noise_weights.npz")
LAYERS = 4
# Quantiles of brightness. Groups are small at the bright end, where a star field has few blocks.
_EDGES = np.array([0, 0.02, 0.07, 0.16, 0.3, 0.46, 0.62, 0.76, 0.87, 0.94, 0.975, 0.992, 1])
GROUPS = len(_EDGES) - 1
TYPICAL = 4  # The group whose brightness stands for the image's.
_FEWEST = 2  # Blocks in a group.
_LEAST_POWER = 1e-15  # The rounding of float32, on pixels from 0 to 1.
_LEAST_TRANSFER = 1e-6
_LOG_SCALE = 3.0  # Logarithms are divided by this, so that features are about 1 in size.

# What the network gives for each group. The first two are its own, and the rest are averaged over groups.
VARIANCE = 0
VARIANCE_ERROR = 1
DEPTH = 2
DEPTH_ERROR = 3
SMOOTHING_DOWN = 4
SMOOTHING_ACROSS = 5
OUTPUTS = 6


class Groups(NamedTuple):
    """The network's input. Arrays list the groups, from dark to bright."""

    level: Array
    reference: Array  # The logarithm of a power in the group's spectrum. Its noise is given relative to this.
    features: Array


class Reading(NamedTuple):
    """The network's verdict. Errors are standard deviations of natural logarithms."""

    level: Array  # Of each group.
    variance: Array  # Of the white noise that is as strong as the group's at low frequencies.
    error: Array
    depth: float  # How far the typical level lies above the level at which the variance would be zero.
    depth_error: float
    pixel_shares: tuple[float, float]  # What smoothing along y, and along x, leaves of a pixel's variance.

    def in_units(self, low: float, span: float) -> "Reading":
        """Convert to the image's units.

        Its pixels ran from `low` to ``low + span`` before they were scaled to 0 to 1.
        """
        level = low + span * self.level
        return self._replace(level=level, variance=span**2 * self.variance, depth=span * self.depth)


def groups_of(spectra: Spectra, used: Array) -> Groups:
    """Sum up the blocks that are `used`, in a way that does not depend on the image's offset or unit."""
    power = np.log(spectra.power + _LEAST_POWER)
    members = _members(spectra.level, used)
    counts = members.sum(1, keepdims=True)
    mean = members / counts
    quiet = members / (spectra.power[:, MIDDLE] + spectra.power[:, STRONG] + _LEAST_POWER)
    quiet /= quiet.sum(1, keepdims=True)

    level = mean @ spectra.level
    reference = quiet @ power[:, FAINT]
    origin = reference[:, None]
    sigma = np.exp(reference[TYPICAL] / 2)
    change = np.zeros((GROUPS, power.shape[1]))
    if spectra.change is not None:
        change = np.maximum(mean @ np.log(spectra.change + _LEAST_POWER) - origin, -12)
    logarithms = [
        quiet @ power - origin,
        mean @ power - origin,
        change,
        np.broadcast_to(np.log(spectra.transfer + _LEAST_TRANSFER) / 2, change.shape),
        origin - reference[TYPICAL],
        np.arcsinh((level - level[0]) / sigma)[:, None],
        np.arcsinh((level - level[TYPICAL]) / sigma)[:, None],
        np.arcsinh(level / np.exp(reference / 2))[:, None],
        np.log(counts),
    ]
    bands = power[:, [FAINTEST, MIDDLE, STRONG]]
    scatter = np.sqrt(np.maximum(mean @ bands**2 - (mean @ bands) ** 2, 0))
    shapes = np.stack([np.arcsinh(3 * spectra.skewness), 3 * np.log(spectra.sparsity), spectra.black], 1)
    flags = [spectra.change is not None, spectra.independent, np.log(np.prod(spectra.shape) / 256)]
    others = [scatter, quiet @ shapes, mean @ shapes, np.broadcast_to(flags, (GROUPS, len(flags)))]
    features = np.concatenate([np.concatenate(logarithms, 1) / _LOG_SCALE, *others], 1, dtype=np.float32)
    return Groups(level, reference, features)


def _members(level: Array, used: Array) -> Array:
    """Whether each block is in each group, as (group, block). Groups overlap if there are few blocks."""
    count = int(used.sum())
    rank = np.argsort(np.argsort(np.where(used, level, np.inf), kind="stable"))
    starts = np.minimum(np.round(_EDGES[:-1] * count), count - _FEWEST)
    stops = np.maximum(np.round(_EDGES[1:] * count), starts + _FEWEST)
    return np.asarray((rank >= starts[:, None]) & (rank < stops[:, None]))


def forward(weights: Mapping[str, Any], features: Any) -> Any:
    """Run the network, from (..., group, feature) to (..., group, output).

    It takes NumPy's arrays or PyTorch's tensors.
    """
    darker = [0, *range(GROUPS - 1)]
    brighter = [*range(1, GROUPS), GROUPS - 1]
    state = features @ weights["input"] + weights["input_bias"]
    for layer in range(LAYERS):
        hidden = state @ weights[f"own{layer}"] + weights[f"bias{layer}"]
        hidden = hidden + state[..., darker, :] @ weights[f"darker{layer}"]
        hidden = hidden + state[..., brighter, :] @ weights[f"brighter{layer}"]
        hidden = hidden + state.mean(-2)[..., None, :] @ weights[f"all{layer}"]
        state = state + hidden.clip(0) @ weights[f"back{layer}"]
    return state @ weights["output"] + weights["output_bias"]


@cache
def _weights() -> dict[str, Array]:
    with np.load(WEIGHTS) as stored:
        return {name: stored[name].astype(np.float32) for name in stored if name != "origin"}


def read_noise_from(spectra: Spectra, used: Array) -> Reading:
    """Ask the network about the blocks that are `used`."""
    groups = groups_of(spectra, used)
    outputs = forward(_weights(), groups.features).astype(float)
    overall = outputs.mean(0)
    variance = np.exp(groups.reference + outputs[:, VARIANCE])
    down, across = np.exp(-np.maximum(overall[[SMOOTHING_DOWN, SMOOTHING_ACROSS]], 0)).tolist()
    return Reading(
        level=groups.level,
        variance=variance,
        error=np.exp(outputs[:, VARIANCE_ERROR]),
        depth=float(np.exp(groups.reference[TYPICAL] / 2 + overall[DEPTH])),
        depth_error=float(np.exp(overall[DEPTH_ERROR])),
        pixel_shares=(down, across),
    )
