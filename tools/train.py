"""Makes the default's weights again, from a seed and the simulator in training/ alone.

    python tools/project.py train FOLDER [SEED]

The 2D and the 3D networks learn side by side, on a core each. Checkpoints are kept in FOLDER, and the same
command resumes a run that was stopped. The package's weights are replaced only at the end.
"""

import multiprocessing
import os
import sys
from functools import partial
from pathlib import Path

import torch
from training.layouts import LAYOUTS
from training.origin import origin
from training.trainer import Dataset, Schedule, Trainer

from fastdeblur.kernels import threads
from fastdeblur.solvers import passes

DATASETS = {
    "flat": (
        Dataset(rank=2, hazy=False, examples=300, crops=8, crop=(1, 80, 80)),
        Dataset(rank=1, hazy=False, examples=24, crops=6, crop=(1, 16, 80), every=12),
    ),
    "deep": (
        Dataset(rank=3, hazy=False, examples=54, crops=7, crop=(2, 48, 48)),
        Dataset(rank=3, hazy=True, examples=9, crops=2, crop=(2, 48, 48)),
    ),
}
SCHEDULES = {
    "flat": (Schedule(rounds=16, cooling=10, kept=4), Schedule(rounds=112, cooling=56, kept=12)),
    "deep": (Schedule(rounds=14, cooling=9, kept=4), Schedule(rounds=108, cooling=52, kept=12)),
}
# The GNU allocator would hand each large tensor back to the system, which takes a fifth of the time.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "2000000000",
    "MALLOC_MMAP_THRESHOLD_": "1000000000",
}


def train(name: str, folder: Path, seed: int) -> tuple[str, passes.Passes]:
    """Each pass learns from the results of those before it."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    trained: passes.Passes = ()
    with threads.context(1):
        for number, (untrained, schedule) in enumerate(zip(LAYOUTS[name], SCHEDULES[name], strict=True)):
            trainer = Trainer(f"{name}{number}", (*trained, untrained), DATASETS[name], schedule, seed)
            trained = (*trained, trainer.run(folder))
    return name, trained


def main(folder: str, seed: str = "0") -> None:
    made_by = origin(int(seed))
    Path(folder).mkdir(parents=True, exist_ok=True)
    os.environ |= _ENVIRONMENT
    with multiprocessing.get_context("spawn").Pool(len(LAYOUTS)) as pool:
        # In whichever order they end, so that a failure shows at once.
        trained = dict(pool.imap_unordered(partial(train, folder=Path(folder), seed=int(seed)), LAYOUTS))
    passes.save(passes.WEIGHTS, {name: trained[name] for name in LAYOUTS}, made_by)


if __name__ == "__main__":
    main(*sys.argv[1:])
