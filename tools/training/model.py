"""A pass's network in PyTorch. It computes what `kernels/network.py` does."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from fastdeblur.kernels import candidates
from fastdeblur.kernels import network as k
from fastdeblur.solvers.passes import Layer, Pass

_SIDES = {k.GATHER: 2, k.DOWN: 2, k.SAME: 3, k.UP: 1, k.POINTWISE: 1}
_HIDDEN = 24  # Units between the PSF's description and the biases.
_LEAK = 0.05  # Negative light is cut off in the package. Here it keeps a gradient.


class Output(NamedTuple):
    light: Tensor
    log_error: Tensor | None


class Mixer(nn.Module):
    """One pass's network, with biases that follow the PSF's description."""

    def __init__(self, layout: Pass, described_by: int) -> None:
        """Start from the layout's weights, if any. `described_by` is the length of a PSF's description."""
        super().__init__()
        self.layout = layout
        self.kernels = nn.ParameterList()
        for index, layer in enumerate(layout.layers[1:], 1):
            side = _SIDES[layer.kind]
            inputs = layout.layers[layer.source].channels
            outputs = layer.channels * (4 if layer.kind == k.UP else 1)
            size = 0.5 if layer.skip >= 0 else 1.0
            if index in (layout.choices, len(layout.layers) - 1):
                size = 0.02
            self.kernels.append(torch.randn(outputs, inputs, side, side) * size / side / inputs**0.5)
        self.hidden = nn.Linear(described_by, _HIDDEN)
        self.biases = nn.Linear(_HIDDEN, sum(map(len, self.kernels)))
        nn.init.normal_(self.biases.weight, std=0.01)
        nn.init.zeros_(self.biases.bias)
        if layout.weights:
            self.load_state_dict({name: torch.tensor(values) for name, values in layout.weights.items()})

    def trained(self) -> Pass:
        """The pass with these weights, rounded as they are stored."""
        weights = {name: values.half().float().numpy() for name, values in self.state_dict().items()}
        return replace(self.layout, weights=weights)

    def forward(self, maps: Tensor, description: Tensor) -> Output:
        """Mix the candidates. `maps` are planes of an `Example`'s."""
        layers = self.layout.layers
        choices = self.layout.choices
        count = layers[0].channels - 1
        # The error is learned without changing the result, so none of its gradient reaches what they share.
        hidden = self.hidden(description).relu()[:, None, None]
        sizes = list(map(len, self.kernels))
        biases = self.biases(hidden).split(sizes, 3)[:choices]
        biases += self.biases(hidden.detach()).split(sizes, 3)[choices:]
        outputs = [maps[:, count : 2 * count + 1].permute(0, 2, 3, 1).contiguous()]  # Channels come last.
        for index, (layer, weights, bias) in enumerate(zip(layers[1:], self.kernels, biases, strict=True), 1):
            source = outputs[layer.source]
            if layer.source < choices < index:
                source = source.detach()
            output = _apply(layer, source, weights, bias)
            outputs.append(output + outputs[layer.skip] if layer.skip >= 0 else output)
        light = _mixed(maps[:, :count], outputs[choices].permute(0, 3, 1, 2).contiguous(), maps[:, -2])
        return Output(light, outputs[-1][..., 0] if len(layers) > choices + 1 else None)


def _apply(layer: Layer, source: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    """Tensors are (example, y, x, channel)."""
    if layer.kind in (k.UP, k.POINTWISE):
        output = F.linear(source, weights.flatten(1)) + bias
    else:
        stride, padding = (1, 1) if layer.kind == k.SAME else (2, 0)
        output = (
            F.conv2d(source.permute(0, 3, 1, 2), weights, None, stride, padding).permute(0, 2, 3, 1) + bias
        )
    if layer.kind == k.UP:
        examples, rows, columns, _ = output.shape
        output = output.unflatten(3, (2, -1)).transpose(2, 3).reshape(examples, 2 * rows, 2 * columns, -1)
    return F.leaky_relu(output, k.LEAK) if layer.rectified else output


def _mixed(roots: Tensor, choices: Tensor, background: Tensor) -> Tensor:
    """The light that `kernels.candidates.mix_row` makes of the candidates' square roots."""
    logits, correction = choices.split([roots.shape[1], 1], 1)
    lowest = roots[:, candidates.LOWEST]
    height = (logits.softmax(1) * (roots - lowest[:, None])).sum(1)
    reach = float(candidates.REACH)
    unit = reach * height.abs() + height.abs() / (height.abs() + reach)
    root = F.leaky_relu(lowest + height + correction.squeeze(1) * unit, _LEAK)
    return F.leaky_relu(root * root.abs() / 4 - float(candidates.EPSILON) - background, _LEAK)
