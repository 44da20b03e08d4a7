"""Makes the default's weights again, from a seed and the simulator in training/ alone.

    python tools/project.py train [SEED]

The 2D and the 3D networks learn side by side, on a core each. A second pass learns from the first one's
results, so the package's weights are replaced as each network is finished.
"""

import multiprocessing
import os
import sys
import time
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from training import examples, exposure
from training.model import Mixer, loss
from training.soap import Soap

from fastdeblur.solvers import network

_RATE, _WARM_UP = 2.5e-3, 200


class Diet(NamedTuple):
    """One kind of example."""

    rank: int
    hazy: bool
    kept: int  # The latest so many are drawn from.
    served: int  # Crops that are drawn for each new one.
    crops: int  # In a batch.
    every: int = 1  # Steps from one batch with this kind to the next.


class Course(NamedTuple):
    steps: tuple[int, ...]  # For each of `TERMS`.
    crop: tuple[int, int, int]
    diets: tuple[Diet, ...]


# The pass that learns, and whether it goes on from where it was, with hard examples.
TERMS = ((0, False), (1, False), (1, True))
COURSES = {
    "flat": Course(
        (14_000, 56_000, 16_000), (1, 64, 64), (Diet(2, False, 1500, 24, 12), Diet(1, False, 300, 12, 8, 12))
    ),
    "deep": Course(
        (8_000, 28_000, 8_000), (2, 56, 56), (Diet(3, False, 250, 40, 6), Diet(3, True, 80, 60, 2))
    ),
}


def batches(
    rng: Generator, diet: Diet, crop: tuple[int, int, int], number: int, hard: bool
) -> Iterator[list[Any]]:
    """Crops, turned and flipped, of examples that are made as they are needed."""
    fresh = (examples.of(shot, number) for shot in exposure.draw(rng, diet.rank, diet.hazy, hard))
    pool, drawn = deque((next(fresh) for _ in range(diet.kept // 4)), diet.kept), 0
    while True:
        batch = []
        for _ in range(diet.crops):
            if (drawn := drawn + 1) % diet.served == 0:
                pool.append(next(fresh))
            maps, description, sides, rings = pool[rng.integers(len(pool))]
            z, y, x = (
                slice(
                    start := np.clip(rng.integers(-m // 8, n - m + m // 8 + 1), 0, max(n - m, 0))
                    // step
                    * step,
                    start + m,
                )
                for n, m, step in zip(np.delete(maps.shape, 1), crop, (1, 4, 4), strict=True)
                for m in [min(m, n)]
            )
            maps = torch.from_numpy(maps[z, :, y, x]).flip([axis for axis in (2, 3) if rng.random() < 0.5])
            if diet.rank > 1 and rng.random() < 0.5:
                maps, sides = maps.transpose(2, 3), sides[[0, 2, 1]]
            batch.append((maps, torch.from_numpy(description), torch.from_numpy(sides), torch.tensor(rings)))
        yield batch


def learn(name: str, term: int, seed: int, lock: Any) -> None:
    (number, hard), course = TERMS[term], COURSES[name]
    rng, rate = np.random.default_rng([seed, term, name == "deep"]), _RATE / (1 + hard)
    torch.manual_seed(int(rng.integers(1 << 31)))
    model = Mixer(name == "deep", number, len(network.describe(np.ones((3, 3)))))
    if hard:
        with lock, np.load(network.WEIGHTS) as stored:
            model.load_state_dict(
                {key: torch.tensor(stored[f"{name}{number}.{key}"]) for key in model.state_dict()}
            )
    optimiser, steps, started = Soap(model.parameters()), course.steps[term], time.time()
    sources, losses = [batches(rng, diet, course.crop, number, hard) for diet in course.diets], []
    for step in range(1, steps + 1):
        by_shape: dict[Any, list[Any]] = {}
        for diet, source in zip(course.diets, sources, strict=True):
            for item in next(source) if step % diet.every == 0 else ():
                by_shape.setdefault(item[0].shape, []).append(item)
        parts = [loss(model, *map(torch.stack, zip(*batch, strict=True))) for batch in by_shape.values()]
        (torch.cat(parts).sum() / len(parts[0])).backward()
        losses.append(parts[0].mean().item())
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 15).isfinite():
            optimiser.step(rate * min(step / _WARM_UP, 1.004 - step / steps))
        model.zero_grad()
        if step % 1000 == 0 or step == steps:
            recent = np.mean(losses[-1000:])
            print(
                f"{name} {number}: step {step}, {recent:.2f} dB, {time.time() - started:.0f} s",
                flush=True,
            )
            with lock:
                keep({f"{name}{number}.{key}": value.numpy() for key, value in model.state_dict().items()})


def keep(arrays: dict[str, Any]) -> None:
    """Replace these of the package's weights."""
    stored = dict(np.load(network.WEIGHTS)) if network.WEIGHTS.exists() else {}
    stored |= {name: values.astype(np.float16) for name, values in arrays.items()}
    np.savez(draft := network.WEIGHTS.with_suffix(".draft.npz"), **dict(sorted(stored.items())))
    draft.replace(network.WEIGHTS)


def follow(name: str, seed: int, lock: Any) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for term in range(len(TERMS)):
        learn(name, term, seed, lock)


def main(seed: str = "0") -> int:
    # The GNU allocator would hand each large tensor back to the system, at a fifth of the time.
    os.environ |= {
        "OPENBLAS_NUM_THREADS": "1",
        "MALLOC_TRIM_THRESHOLD_": "2000000000",
        "MALLOC_MMAP_THRESHOLD_": "1000000000",
    }
    context = multiprocessing.get_context("spawn")
    lock = context.Lock()
    workers = [context.Process(target=follow, args=(name, int(seed), lock)) for name in COURSES]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    return int(any(worker.exitcode for worker in workers))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
