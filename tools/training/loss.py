"""What the default's networks learn to make small."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from fastdeblur.solvers.learned.solve import ROOT_PEDESTAL

# An error this far under the noise's variance is not worth more effort. In dim light the whole scene may be
# fainter than the noise, so there the limit is a share of the scene's own variance.
_QUIET = 0.02
_QUIETEST = 0.002
_QUIET_SHARE = 0.01
_PLAIN = 0.6  # Only an overshoot that is plain to see is worth a softer edge.
_NEARBY = 9  # Pixels. Structure is invented if it lies outside the range of the truth in such a square.
_SLACK = 1.5  # Sigmas by which a result may lie outside that range, at no cost.
# The range is first widened by these factors, in the square root. Without that, bright texture is flattened.
_PIT_SLACK = 0.84
_PEAK_SLACK = 1.1
_INVENTED_SCALE = 30.0  # The summed squares of invented structure that cost 0.3 dB.
_MOAT_SLACK = 0.2  # Sigmas by which a result may lie under an even sky, at no cost.
_UNSEEN_MOAT = 0.002  # A mean square depth of moats that is not worth more effort.
_APERTURE_NOISE = 0.005  # The same for the mean square error of an aperture's mean, in sigmas.
_FREEDOM = 4  # Of the Student distribution that the errors are taken to follow.
_LEAST_MISS = 3e-3  # In sigmas of the noise.


class Batch(NamedTuple):
    """Crops of examples, which are listed along the first axis."""

    maps: Tensor
    description: Tensor
    sides: Tensor
    rings: Tensor
    even: Tensor


class Losses(NamedTuple):
    """The losses of each example in a batch."""

    image: Tensor  # In decibels.
    error: Tensor  # Minus the log-likelihood of the actual errors, under the estimated ones.


def losses(model: nn.Module, batch: Batch) -> Losses:
    """Run the model on a batch, and score its images and its estimates of their errors."""
    maps = batch.maps
    deep = maps.shape[1] > 1
    background = maps[:, :, -2]
    inside = maps[:, :, -1].isfinite()
    output = model(maps, batch.description)
    light = _with_beam(output.light.where(inside, 0), batch.sides) + background + ROOT_PEDESTAL
    truth = _with_beam(maps[:, :, -1].where(inside, 0), batch.sides) + background + ROOT_PEDESTAL
    root = 2 * light.clamp(0.05).sqrt()
    true_root = 2 * truth.clamp(0.05).sqrt()
    squares = (root - true_root).square()
    pixels = (1, 2, 3)
    quiet = (_QUIET_SHARE * true_root.var(pixels)).clamp(_QUIETEST, _QUIET)

    # The square root alone would leave what it cannot place 5 to 10% short, so apertures count too.
    apertures = (_in_apertures(light - truth).square() / _in_apertures(truth)).mean(pixels)
    overall = squares.mean(pixels) + 10 * apertures
    # Beside a bright star, that error would not notice a dark ring or a false star.
    faint = torch.log1p(squares).mean(pixels)
    # And a measurement of the light itself would weigh the bright parts more.
    bright = (light - truth).square().sum(pixels) / truth.sum(pixels)
    image = 5 * torch.log10(overall + quiet)
    image = image + 2.5 * torch.log10(faint + quiet / 2) + 2.5 * torch.log10(bright + quiet)
    # Squares would trade a soft edge for ripples beside it. In every scene, this would fill dark lines.
    image = image + 6 * batch.rings * torch.log10(_overshoot(root, true_root) + _PLAIN)
    # On an even sky, a shallow moat is plain to see, and a source's light is what will be measured.
    inner, least, greatest = _with_nearby_range(root, true_root)
    if batch.even.any():
        moat_loss = torch.log10(_moats(inner, least) + _UNSEEN_MOAT)
        flux_loss = torch.log10(apertures + _APERTURE_NOISE)
        image = image + 3 * batch.even * (moat_loss + flux_loss)
    if deep:
        # Ribs are plain to see on a smooth thing, although they add little to its error.
        image = image + 1.5 * torch.log10(_grain(root - true_root) + quiet / 20)
    else:
        # One deep pit or ghost misleads more than its few pixels add to any mean. In stacks, counting them
        # made errors too small and spots too bright.
        image = image + 1.5 * torch.log10(1 + _invented(inner, least, greatest) / _INVENTED_SCALE)
    if output.log_error is None:
        return Losses(image, torch.zeros_like(image))
    return Losses(image, (_surprise(squares.detach(), output.log_error) * inside).mean(pixels))


def _in_apertures(light: Tensor) -> Tensor:
    """The means in boxes of 8 x 8 pixels that overlap by half. In a stack they are four planes deep."""
    return F.avg_pool2d(light.unflatten(1, (-1, min(light.shape[1], 4))).mean(2), 8, 4)


def _grain(error: Tensor) -> Tensor:
    """The mean square of what an error has at periods of about two pixels, along each axis."""
    long_axes = [axis for axis in (1, 2, 3) if error.shape[axis] > 4]
    return torch.stack([(error.diff(4, axis) / 16).square().mean((1, 2, 3)) for axis in long_axes]).sum(0)


def _with_beam(light: Tensor, sides: Tensor) -> Tensor:
    """Apply the restoring beam to (example, z, y, x), as `solvers/learned/beam.py` does."""
    for axis in (1, 2, 3):
        if (n := light.shape[axis]) > 1:
            before = torch.cat([light.narrow(axis, 0, 1), light.narrow(axis, 0, n - 1)], axis)
            after = torch.cat([light.narrow(axis, 1, n - 1), light.narrow(axis, n - 1, 1)], axis)
            light = light + sides[:, axis - 1, None, None, None] * (before + after - 2 * light)
    return light


def _overshoot(root: Tensor, truth: Tensor) -> Tensor:
    """The mean square of what lies outside the range of the truth's neighbouring pixels: rims and moats."""
    padded = F.pad(truth, (1, 1, 1, 1), "replicate")
    rows = padded[:, :, :-2], padded[:, :, 1:-1], padded[:, :, 2:]
    highest = rows[0].maximum(rows[1]).maximum(rows[2])
    lowest = rows[0].minimum(rows[1]).minimum(rows[2])
    over = root - highest[..., :-2].maximum(highest[..., 1:-1]).maximum(highest[..., 2:])
    under = lowest[..., :-2].minimum(lowest[..., 1:-1]).minimum(lowest[..., 2:]) - root
    return torch.maximum(over, under).relu().square().mean((1, 2, 3))


def _moats(root: Tensor, least: Tensor) -> Tensor:
    """The mean square by which a result lies under the `least` that the truth has nearby."""
    return (least - root - _MOAT_SLACK).relu().square().mean((1, 2, 3))


def _invented(root: Tensor, least: Tensor, greatest: Tensor) -> Tensor:
    """The summed squares by which a result lies far under or over all that the truth has nearby."""
    beyond = torch.maximum(_PIT_SLACK * least - root, root - _PEAK_SLACK * greatest)
    return (beyond - _SLACK).relu().square().sum((1, 2, 3))


def _with_nearby_range(root: Tensor, truth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The inner pixels of a result, and the least and the greatest that the truth has near each."""
    least = truth
    greatest = truth
    for axis in (2, 3):
        if root.shape[axis] < _NEARBY:  # A line has only a few rows, which are all alike.
            continue
        for step in (1, 2, 4, 1):  # Together they span the square.
            n = least.shape[axis] - step
            least = least.narrow(axis, 0, n).minimum(least.narrow(axis, step, n))
            greatest = greatest.narrow(axis, 0, n).maximum(greatest.narrow(axis, step, n))
        root = root.narrow(axis, _NEARBY // 2, least.shape[axis])
    return root, least, greatest


def _surprise(squares: Tensor, log_error: Tensor) -> Tensor:
    """Under Student's distribution, with the estimated error as its standard deviation."""
    log_squares = torch.log((squares + _LEAST_MISS**2) / (_FREEDOM - 2))
    return log_error + (_FREEDOM + 1) / 2 * F.softplus(log_squares - 2 * log_error)
