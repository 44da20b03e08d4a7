"""A pass's network in PyTorch. It computes what `kernels/network.py` does."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from fastdeblur.kernels import candidates
from fastdeblur.kernels import network as k
from fastdeblur.solvers.learned.passes import Layer, Pass

_HIDDEN = 24  # Units between the PSF's description and the biases.
_LEAK = 0.05  # Negative light is cut off in the package. Here it keeps a gradient.
_REACH = float(candidates.REACH)
_EPSILON = float(candidates.EPSILON)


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
            outputs = layer.channels * (4 * layer.planes if layer.kind == k.UP else 1)
            weights = torch.randn(outputs, layout.layers[layer.source].channels, *_taps(layer))
            size = 0.5 if layer.skip >= 0 else 1.0
            if index in (layout.choices, len(layout.layers) - 1):
                size = 0.02
            self.kernels.append(weights * size / weights[0].numel() ** 0.5)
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
        """Mix the candidates. `maps` are those of a batch of `Example`s."""
        layers = self.layout.layers
        choices = self.layout.choices
        count = layers[0].channels - 1
        # The error is learned without changing the result, so none of its gradient reaches what they share.
        hidden = self.hidden(description).relu()[:, None, None, None]
        sizes = [len(weights) for weights in self.kernels]
        biases = self.biases(hidden).split(sizes, 4)[:choices]
        biases += self.biases(hidden.detach()).split(sizes, 4)[choices:]
        outputs = [maps[:, :, count : 2 * count + 1].permute(0, 1, 3, 4, 2)]  # Channels come last.
        for index, (layer, weights, bias) in enumerate(zip(layers[1:], self.kernels, biases, strict=True), 1):
            source = outputs[layer.source]
            if layer.source < choices < index:
                source = source.detach()
            output = _apply(layer, source, weights, bias)
            outputs.append(output + outputs[layer.skip] if layer.skip >= 0 else output)
        chosen = outputs[choices].permute(0, 1, 4, 2, 3).contiguous()
        light = _mixed(maps[:, :, :count], chosen, maps[:, :, -2])
        return Output(light, outputs[-1][..., 0] if len(layers) > choices + 1 else None)


def _taps(layer: Layer) -> tuple[int, int, int]:
    """The sides of a layer's filter along z, y and x."""
    if layer.kind in (k.GATHER, k.DOWN):
        return layer.planes, 2, 2
    return {k.SAME: (1, 3, 3), k.ALONG: (3, 1, 1)}.get(layer.kind, (1, 1, 1))


def _apply(layer: Layer, source: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    """Tensors are (example, z, y, x, channel)."""
    examples, planes, rows, columns, _ = source.shape
    if layer.kind == k.SAME:
        output = F.conv2d(source.flatten(0, 1).permute(0, 3, 1, 2), weights[:, :, 0], padding=1)
        output = output.permute(0, 2, 3, 1).unflatten(0, (examples, planes))
    else:
        if layer.kind == k.ALONG:
            padded = torch.cat([source[:, :1], source, source[:, -1:]], 1)
            source = torch.cat([padded[:, :-2], source, padded[:, 2:]], 4)
        elif layer.kind in (k.GATHER, k.DOWN):
            blocks = source.reshape(
                examples, planes // layer.planes, layer.planes, rows // 2, 2, columns // 2, 2, -1
            )
            source = blocks.permute(0, 1, 3, 5, 2, 4, 6, 7).flatten(4)
        output = F.linear(source, weights.permute(0, 2, 3, 4, 1).flatten(1))
    output = output + bias
    if layer.kind == k.UP:
        blocks = output.unflatten(4, (layer.planes, 2, 2, -1)).permute(0, 1, 4, 2, 5, 3, 6, 7)
        output = blocks.reshape(examples, layer.planes * planes, 2 * rows, 2 * columns, -1)
    return F.leaky_relu(output, k.LEAK) if layer.rectified else output


def _mixed(roots: Tensor, choices: Tensor, background: Tensor) -> Tensor:
    """The light that `kernels.candidates.mix_row` makes of the candidates' square roots."""
    logits, correction = choices.split([roots.shape[2], 1], 2)
    lowest = roots[:, :, candidates.LOWEST]
    height = (logits.softmax(2) * (roots - lowest[:, :, None])).sum(2)
    unit = _REACH * height.abs() + height.abs() / (height.abs() + _REACH)
    root = F.leaky_relu(lowest + height + correction.squeeze(2) * unit, _LEAK)
    return F.leaky_relu(root * root.abs() / 4 - _EPSILON - background, _LEAK)
