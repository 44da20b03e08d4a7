"""Makes the noise network's weights again, from a seed and the simulator in training/ alone.

    python tools/project.py train_noise FOLDER [SEED]

Examples are kept in FOLDER as they are made, so a run that was stopped goes on where it was.
"""

import itertools
import json
import multiprocessing
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from training import cameras
from training.drawing import Array
from training.origin import origin
from training.soap import Soap

from fastdeblur.calibrate import noise_network as network
from fastdeblur.calibrate.noise import measure_blocks
from fastdeblur.calibrate.spectra import Repeats

_USUAL_FILES = 48
_SHARP_FILES = 12  # Of frames whose detail is most like noise.
_EXAMPLES_A_FILE = 4000
_STEPS = 16_000
_BATCH = 192
_WIDTH = 64
_RATE = 3e-3
_WARM_UP = 200
_DEEPEST = 1000  # Sigmas. A zero that lies farther below the data is as good as none.
_LEAST_ERROR = 0.02  # Of a logarithm. More precision than this is not worth the network's effort.


def example(recording: cameras.Recording) -> tuple[Array, Array] | None:
    """The network's input, and the truth for each of its outputs. None if the frame shows no noise."""
    repeats = None if recording.repeat is None else Repeats([recording.repeat], recording.independent)
    blocks = measure_blocks([recording.pixels], recording.psf, repeats)
    if blocks is None or not blocks.show_noise:
        return None
    groups = network.groups_of(blocks.spectra, blocks.noisy)
    level = blocks.low + blocks.span * groups.level
    slope = np.mean(recording.variance) / (np.mean(recording.mean.clip(0)) - recording.zero)
    depth = np.maximum(level - recording.zero, np.min(recording.variance) / slope + 1e-3)
    truth = np.zeros((network.GROUPS, network.OUTPUTS), np.float32)
    truth[:, network.VARIANCE] = np.log(slope * depth / blocks.span**2) - groups.reference
    typical = min(depth[network.TYPICAL], _DEEPEST * np.sqrt(slope * depth[network.TYPICAL]))
    truth[:, network.DEPTH] = np.log(typical / blocks.span) - groups.reference[network.TYPICAL] / 2
    truth[:, [network.SMOOTHING_DOWN, network.SMOOTHING_ACROSS]] = -np.log(recording.pixel_shares)
    return groups.features.astype(np.float16), truth


def make_examples(folder: Path, seed: int, number: int, count: int = _EXAMPLES_A_FILE) -> Path:
    """Write one file of examples, unless it is there."""
    path = folder / f"noise-{seed}-{number}.npz"
    if not path.exists():
        draw = cameras.draw if number < _USUAL_FILES else cameras.draw_sharp
        examples = map(example, draw(np.random.default_rng([seed, number])))
        features, truths = zip(*itertools.islice(filter(None, examples), count), strict=True)
        draft = path.with_suffix(".draft.npz")
        np.savez(draft, features=features, truths=truths)
        draft.replace(path)
    return path


def new_weights(features: int) -> dict[str, Tensor]:
    """Draw the weights that training starts from."""

    def matrix(rows: int, columns: int, size: float) -> Tensor:
        return torch.randn(rows, columns) * size / rows**0.5

    weights = {
        "input": matrix(features, _WIDTH, 1),
        "input_bias": torch.zeros(_WIDTH),
        "output": matrix(_WIDTH, network.OUTPUTS, 0.1),
        "output_bias": torch.zeros(network.OUTPUTS),
    }
    for layer in range(network.LAYERS):
        for name in ("own", "darker", "brighter", "all", "back"):
            weights[f"{name}{layer}"] = matrix(_WIDTH, _WIDTH, 0.5)
        weights[f"bias{layer}"] = torch.zeros(_WIDTH)
    return {name: values.requires_grad_() for name, values in weights.items()}


def surprise(miss: Tensor, log_error: Tensor) -> Tensor:
    """Minus the log-likelihood of a miss, under Laplace's distribution with this standard deviation."""
    return 2**0.5 * torch.hypot(miss, torch.tensor(_LEAST_ERROR)) / log_error.exp() + log_error


def loss(weights: dict[str, Tensor], features: Tensor, truths: Tensor) -> Tensor:
    """Score the network's readings against the true noise."""
    outputs = network.forward(weights, features.float())
    misses = outputs - truths
    variance = surprise(misses[..., network.VARIANCE], outputs[..., network.VARIANCE_ERROR])
    depth = surprise(misses[..., network.DEPTH].mean(1), outputs[..., network.DEPTH_ERROR].mean(1))
    smoothing = misses[..., [network.SMOOTHING_DOWN, network.SMOOTHING_ACROSS]].mean(1).abs()
    # The likelihood alone would spend nearly all its effort on the easy frames.
    plain = misses[..., network.VARIANCE].abs()
    return variance.mean() + 0.5 * depth.mean() + 4 * smoothing.mean() + 3 * plain.mean()


def train(paths: list[Path], seed: int, steps: int = _STEPS) -> dict[str, Array]:
    """The first file is kept out, to report on."""
    torch.manual_seed(seed)
    files = [np.load(path) for path in paths]
    features = torch.from_numpy(np.concatenate([file["features"] for file in files]))
    truths = torch.from_numpy(np.concatenate([file["truths"] for file in files]))
    held_out = len(files[0]["truths"])
    weights = new_weights(features.shape[-1])
    optimiser = Soap(weights.values())
    for step in range(1, steps + 1):
        batch = torch.randint(held_out, len(truths), (_BATCH,))
        loss(weights, features[batch], truths[batch]).backward()
        torch.nn.utils.clip_grad_norm_(list(weights.values()), 5)
        optimiser.step(_RATE * min(step / _WARM_UP, 1.002 - step / steps))
        if step % 1000 == 0 or step == steps:
            with torch.no_grad():
                trained_on = loss(weights, features[-held_out:], truths[-held_out:])
                kept_out = loss(weights, features[:held_out], truths[:held_out])
            print(f"step {step}: loss {trained_on:.3f}, and {kept_out:.3f} on examples kept out", flush=True)
    return {name: values.detach().numpy().astype(np.float16) for name, values in weights.items()}


def main(folder: str, seed: str = "0") -> None:
    """Make the examples that the folder lacks, train, and replace the package's weights."""
    made_by = json.dumps({"version": 1, **origin(int(seed))})
    Path(folder).mkdir(parents=True, exist_ok=True)
    with multiprocessing.get_context("spawn").Pool() as pool:
        paths = pool.map(
            partial(make_examples, Path(folder), int(seed)), range(_USUAL_FILES + _SHARP_FILES), 1
        )
    torch.set_num_threads(1)
    np.savez(network.WEIGHTS, origin=made_by, **train(paths, int(seed)))


if __name__ == "__main__":
    main(*sys.argv[1:])
