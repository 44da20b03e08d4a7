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
    """(candidate, z, y, x) in the view; the mark of missing data; the background; and where the canvas is."""
    images, coarse, counts, background, _, first, _ = solver.sources()
    view = solver.view

    def seen(on_canvas, planes=view.planes, shifts=view.shifts):
        """A map of (grid plane, canvas row, canvas column), whose edges repeat."""
        rows, columns = (np.arange(n) + shifts[:, [axis]] for axis, n in enumerate(view.shape[1:]))
        rows, columns = rows.clip(0, len(view.rows) - 1), columns.clip(0, len(view.columns) - 1)
        return on_canvas[planes[:, None, None], rows[:, :, None], columns[:, None, :]]

    def on_canvas(image):
        return np.broadcast_to(image, counts.shape)[:, view.rows][..., view.columns]

    light = [seen(on_canvas(image)) for image in images]
    f, b = seen(on_canvas(counts)), seen(on_canvas(background))
    wide = (ndimage.zoom(m, (1, 4, 4), order=1, mode="nearest", grid_mode=True) for m in coarse)
    light += [seen(m, view.planes - first) for m in wide]
    light += [np.where(f >= 0, f - b, np.maximum(light[0], -1 - f - b)), light[0]]
    if (planes := len(f)) > 1:
        beside = [np.clip(np.arange(planes) + step, 0, planes - 1) for step in (-1, 1)]
        light += [light[k][other] for k in (0, 4) for other in beside]
    t = 2 * np.sqrt(np.maximum(np.array(light, float) + b, 0) * scale + 0.05)
    t[10] = np.maximum(2 * t[5] - t[4], 0)
    inside = np.zeros(f.shape, bool)
    for plane, (down, across) in zip(inside, view.shifts, strict=True):
        plane[-down:, -across:][: len(view.rows), : len(view.columns)] = True
    return t, (f < -1) * 1.0 - (f == -1), b, inside


def u_net(x, network, description):
    """Every layer's output. `x` is (channel, z, y, x)."""
    own = {key: values.astype(float) for key, values in network.weights.items()}
    biases = own["biases.weight"] @ np.maximum(own["hidden.weight"] @ description + own["hidden.bias"], 0)
    biases, outputs = biases + own["biases.bias"], [x]
    for index, layer in enumerate(network.layers[1:]):
        weights = own[f"kernels.{index}"]
        deep, side, _ = taps = weights.shape[2:]
        x = np.pad(outputs[layer.source], [(0, 0)] * 2 + [(side // 3,) * 2] * 2)
        x = np.pad(x, [(0, 0), (deep // 3,) * 2, (0, 0), (0, 0)], "edge")
        steps = (slice(None, None, 2 if n == 2 else 1) for n in taps)
        windows = np.lib.stride_tricks.sliding_window_view(x, taps, (1, 2, 3))[:, *steps]
        x = np.einsum("oiabc,izyxabc->ozyx", weights, windows, optimize=True)
        x, biases = x + biases[: len(weights), None, None, None], biases[len(weights) :]
        if layer.kind == kinds.UP:
            _, planes, rows, columns = x.shape
            x = x.reshape(layer.planes, 2, 2, -1, planes, rows, columns).transpose(3, 4, 0, 5, 1, 6, 2)
            x = x.reshape(-1, layer.planes * planes, 2 * rows, 2 * columns)
        if layer.rectified:
            x = np.where(x < 0, kinds.LEAK * x, x)
        outputs.append(x + outputs[layer.skip] if layer.skip >= 0 else x)
    return outputs


def mixed(solver, number, scale=1.0, guide=None):
    """The light in the frame, and the last layer's first channel."""
    (seen, missing, _, inside), (t, _, b, _) = candidates(guide or solver, scale), candidates(solver, scale)
    features = [compress(one - seen[parent]) for one, parent in zip(seen, PARENTS, strict=False)]
    features[0] = compress(np.minimum(seen[0], 2048)) / 4 - 1
    outputs = u_net(np.array([*features, missing]) * inside, solver.passes[number], solver.description)
    *logits, correction = outputs[solver.passes[number].choices]
    mix = (special.softmax(logits, axis=0) * t).sum(0)
    height = np.abs(mix - t[8])
    root = mix + correction * (0.1 * height + height / (height + (1.5 if guide else 0.1)))
    light = (np.maximum(root, 0) ** 2 / 4 - 0.05) / scale - b

    def in_frame(values):
        planes, rows, columns = (slice(*ends) for ends in solver.view.frame)
        moved = zip(values[planes], solver.view.shifts[planes], strict=True)
        return np.array([plane[-down:, -across:][rows, columns] for plane, (down, across) in moved])

    return in_frame(light), in_frame(outputs[-1][0])
