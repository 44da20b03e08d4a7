"""Makes the default's weights again, from a seed and the simulator in training/ alone.

    python tools/project.py train FOLDER [flat | deep] [--seed SEED]

The networks for frames ("flat") and for stacks ("deep") learn side by side, on a core each, unless one is
named. Checkpoints are kept in FOLDER, and the same command resumes a run that was stopped. Each file of
weights in the package is replaced only when its training has ended.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from training import exposure, special, stacks
from training.layouts import LAYOUTS
from training.origin import origin
from training.trainer import Dataset, Schedule, Trainer

from fastdeblur.kernels import threads
from fastdeblur.solvers.learned import passes

_FLAT_CROP = (1, 80, 80)
_DEEP_CROP = (12, 40, 40)

DATASETS = {
    "flat": (
        Dataset(partial(exposure.draw, rank=2), examples=240, crops=7, crop=_FLAT_CROP),
        Dataset(partial(exposure.draw, rank=1), examples=24, crops=6, crop=(1, 16, 80), every=12),
        Dataset(special.frames, examples=200, crops=4, crop=_FLAT_CROP),
    ),
    "deep": (
        Dataset(stacks.draw, examples=72, crops=4, crop=_DEEP_CROP),
        Dataset(special.stacks, examples=8, crops=1, crop=_DEEP_CROP, every=2),
        Dataset(partial(stacks.draw, thin=True), examples=12, crops=3, crop=(4, 48, 48), every=4),
    ),
}
SCHEDULES = {
    "flat": (Schedule(rounds=14, cooling=9, kept=4), Schedule(rounds=160, cooling=110, kept=12)),
    "deep": (Schedule(rounds=10, cooling=7, kept=4), Schedule(rounds=64, cooling=44, kept=8)),
}
# The GNU allocator would hand each large tensor back to the system, which takes a fifth of the time.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "2000000000",
    "MALLOC_MMAP_THRESHOLD_": "1000000000",
}


def train(name: str, folder: Path, seed: int) -> None:
    """Train the "flat" or the "deep" passes in turn. The second learns from the results of the first."""
    made_by = origin(seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    trained: passes.Passes = ()
    with threads.context(1):
        for number, (untrained, schedule) in enumerate(zip(LAYOUTS[name], SCHEDULES[name], strict=True)):
            trainer = Trainer(f"{name}{number}", (*trained, untrained), DATASETS[name], schedule, seed)
            trained = (*trained, trainer.run(folder))
    passes.save(passes.weights_file(name), trained, made_by)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("name", nargs="?", choices=list(LAYOUTS))
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    asked.folder.mkdir(parents=True, exist_ok=True)
    os.environ |= _ENVIRONMENT
    names = [asked.name] if asked.name else list(LAYOUTS)
    # This pool raises if a process is killed, as for want of memory. That of multiprocessing would wait.
    with ProcessPoolExecutor(len(names), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(partial(train, folder=asked.folder, seed=asked.seed), names))


if __name__ == "__main__":
    main()
