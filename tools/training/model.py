"""The package's network in PyTorch, and the loss that it learns by."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from fastdeblur.kernels import candidates
from fastdeblur.kernels import network as k
from fastdeblur.solvers.network import layers_of

_SIDES = {k.GATHER: 2, k.DOWN: 2, k.SAME: 3, k.UP: 1, k.POINTWISE: 1}
_HIDDEN = 24
_PLAIN = 0.3  # Only an overshoot that is plain to see is worth a softer edge.
_QUIET = 0.02  # An error this far under the noise's variance is not worth more effort.


class Mixer(nn.Module):
    def __init__(self, deep: bool, number: int, figures: int) -> None:
        super().__init__()
        self.layers, self.kernels = layers_of(deep, number), nn.ParameterList()
        for before, layer in zip(self.layers, self.layers[1:], strict=False):
            side, outputs = _SIDES[layer.kind], layer.channels * (4 if layer.kind == k.UP else 1)
            size = 0.02 if layer is self.layers[-1] else 0.5 if layer.skip >= 0 else 1.0
            self.kernels.append(
                torch.randn(outputs, before.channels, side, side) * size / side / before.channels**0.5
            )
        self.hidden = nn.Linear(figures, _HIDDEN)
        self.biases = nn.Linear(_HIDDEN, sum(map(len, self.kernels)))
        nn.init.normal_(self.biases.weight, std=0.01)
        nn.init.zeros_(self.biases.bias)

    def forward(self, maps: Tensor, description: Tensor) -> Tensor:
        """The light of each plane of `maps`, which are as in `Example`."""
        count = self.layers[0].channels - 1
        biases = self.biases(self.hidden(description).relu())[:, None, None].split(
            list(map(len, self.kernels)), 3
        )
        outputs = [maps[:, count : 2 * count + 1].permute(0, 2, 3, 1).contiguous()]  # Channels come last.
        for layer, weights, bias in zip(self.layers[1:], self.kernels, biases, strict=True):
            x, side = outputs[-1], weights.shape[-1]
            if side == 1:
                x = F.linear(x, weights.flatten(1)).add_(bias)
            else:
                x = (
                    F.conv2d(x.permute(0, 3, 1, 2), weights, None, 4 - side, side - 2).permute(0, 2, 3, 1)
                    + bias
                )
            if layer.kind == k.UP:
                x = (
                    x.unflatten(3, (2, -1))
                    .transpose(2, 3)
                    .reshape(len(x), 2 * x.shape[1], -1, layer.channels)
                )
            x = x.relu_() if layer.rectified else x
            outputs.append(x + outputs[layer.skip] if layer.skip >= 0 else x)
        choices, lowest = outputs[-1].permute(0, 3, 1, 2).contiguous(), maps[:, candidates.LOWEST]
        logits, correction = choices.split([count, 1], 1)
        height = (logits.softmax(1) * (maps[:, :count] - lowest[:, None])).sum(1)
        size, reach = height.abs(), float(candidates.REACH)
        t = F.leaky_relu(
            lowest + height + correction.squeeze(1) * (reach * size + size / (size + reach)), 0.05
        )
        return F.leaky_relu(t * t.abs() / 4 - float(candidates.EPSILON) - maps[:, -2], 0.05)


def _drawn(light: Tensor, sides: Tensor) -> Tensor:
    """(example, z, y, x), through each one's filter."""
    for axis in (1, 2, 3):
        if (n := light.shape[axis]) > 1:
            before = torch.cat([light.narrow(axis, 0, 1), light.narrow(axis, 0, n - 1)], axis)
            after = torch.cat([light.narrow(axis, 1, n - 1), light.narrow(axis, n - 1, 1)], axis)
            light = light + sides[:, axis - 1, None, None, None] * (before + after - 2 * light)
    return light


def _overshoot(root: Tensor, truth: Tensor) -> Tensor:
    """The mean square of what lies outside the range of the truth's neighbouring pixels: rims and moats."""
    over, under = root - F.max_pool2d(truth, 3, 1, 1), -F.max_pool2d(-truth, 3, 1, 1) - root
    return 4 * torch.maximum(over, under).relu().square().mean((1, 2, 3))


def loss(model: nn.Module, maps: Tensor, description: Tensor, sides: Tensor, rings: Tensor) -> Tensor:
    """In dB, for each example. `maps` are (example, plane, map, y, x). Where it `rings`, rims count too."""
    planes, background = maps.shape[1], maps[:, :, -2]
    light = model(maps.flatten(0, 1), description.repeat_interleave(planes, 0)).view_as(background)
    light, truth = (_drawn(values, sides) + background + 0.5 for values in (light, maps[:, :, -1]))
    squares = 4 * (light.clamp(0.05).sqrt() - truth.sqrt()).square()
    # The square root alone would leave what it cannot place 5 to 10% short, so apertures count too.
    missing, total = (F.avg_pool2d(values.mean(1, keepdim=True), 8, 4) for values in (light - truth, truth))
    apertures = (missing.square() / total).mean((1, 2, 3))
    error = squares.mean((1, 2, 3)) + 10 * apertures
    # Beside a bright star, that error would not notice a dark ring or a false star.
    faint = torch.log1p(squares).mean((1, 2, 3))
    # And a measurement of the light itself would weigh the bright parts more.
    bright = (light - truth).square().sum((1, 2, 3)) / truth.sum((1, 2, 3))
    usual = sum(
        share * torch.log10(part + _QUIET) for share, part in ((5, error), (2.5, faint), (2.5, bright))
    )
    # Squares would trade a soft edge for ripples beside it. In every scene, this would fill dark lines.
    return usual + 6 * rings * torch.log10(_overshoot(light.clamp(0.05).sqrt(), truth.sqrt()) + _PLAIN)
