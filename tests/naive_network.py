"""Slow, obvious twins of the default's kernels."""

import numpy as np
from scipy import ndimage, special

from fastdeblur.kernels import network as kinds

# START, SOFT, SOFTER, EARLY, MIDDLE, LAST, WIDE, MEDIAN, LOWEST, DATA, BEYOND, and four planes beside.
PARENTS = [0, 0, 1, 0, 3, 4, 2, 0, 7, 0, 7, 0, 0, 4, 4]


def compress(x):
    fraction, power = np.frexp(1 + np.abs(x))
    return np.sign(x) * (power - 2 + 2 * fraction)


def candidates(solver, scale):
    """(candidate, z, y, x) on the canvas; the mark of missing data; and the background."""
    images, coarse, counts, background, *_ = solver.sources()
    canvas = solver.canvas
    on_canvas = np.ix_(canvas.planes, canvas.rows, canvas.columns)
    light = [image[on_canvas] for image in images]
    f, b = counts[on_canvas], np.broadcast_to(background, counts.shape)[on_canvas]
    light += [ndimage.zoom(m, (1, 4, 4), order=1, mode="nearest", grid_mode=True) for m in coarse]
    light += [np.where(f >= 0, f - b, np.maximum(light[0], -1 - f - b)), light[0]]
    if (planes := len(f)) > 1:
        light += [
            light[k][np.clip(np.arange(planes) + step, 0, planes - 1)] for k in (0, 4) for step in (-1, 1)
        ]
    t = 2 * np.sqrt(np.maximum(np.array(light, float) + b, 0) * scale + 0.05)
    t[10] = np.maximum(2 * t[5] - t[4], 0)
    return t, (f < -1) * 1.0 - (f == -1), b


def u_net(x, network, description):
    """Every layer's output. `x` is (channel, z, y, x)."""
    own = {key: values.astype(float) for key, values in network.weights.items()}
    biases = own["biases.weight"] @ np.maximum(own["hidden.weight"] @ description + own["hidden.bias"], 0)
    biases, outputs = biases + own["biases.bias"], [x]
    for index, layer in enumerate(network.layers[1:]):
        weights, side = own[f"kernels.{index}"], own[f"kernels.{index}"].shape[-1]
        x = np.pad(outputs[layer.source], [(0, 0)] * 2 + [(side // 3,) * 2] * 2)
        step = 2 if side == 2 else 1
        windows = np.lib.stride_tricks.sliding_window_view(x, (side, side), (2, 3))[:, :, ::step, ::step]
        x = (
            np.einsum("oiab,izyxab->ozyx", weights, windows, optimize=True)
            + biases[: len(weights), None, None, None]
        )
        biases = biases[len(weights) :]
        if layer.kind == kinds.UP:
            _, planes, rows, columns = x.shape
            x = x.reshape(2, 2, -1, planes, rows, columns).transpose(2, 3, 4, 0, 5, 1)
            x = x.reshape(-1, planes, 2 * rows, 2 * columns)
        if layer.rectified:
            x = np.where(x < 0, kinds.LEAK * x, x)
        outputs.append(x + outputs[layer.skip] if layer.skip >= 0 else x)
    return outputs


def mixed(solver, number, scale=1.0, guide=None):
    """The light in the frame, and the last layer's first channel."""
    (seen, missing, _), (t, _, b) = candidates(guide or solver, scale), candidates(solver, scale)
    features = [compress(one - seen[parent]) for one, parent in zip(seen, PARENTS, strict=False)]
    features[0] = compress(np.minimum(seen[0], 2048)) / 4 - 1
    outputs = u_net(np.array([*features, missing]), solver.passes[number], solver.description)
    *logits, correction = outputs[solver.passes[number].choices]
    mix = (special.softmax(logits, axis=0) * t).sum(0)
    height = np.abs(mix - t[8])
    light = (
        np.maximum(mix + correction * (0.1 * height + height / (height + (1.5 if guide else 0.1))), 0) ** 2
        / 4
        - 0.05
    ) / scale - b
    frame = (slice(None), *(slice(*ends) for ends in solver.canvas.frame))
    return light[frame], outputs[-1][0][frame]
