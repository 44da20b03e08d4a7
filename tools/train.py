"""Makes the default's weights again, from a seed and the simulator in training/ alone.

    python tools/project.py train FOLDER [SEED]

The 2D and the 3D networks learn side by side, on a core each. Checkpoints are kept in FOLDER, and the same
command resumes a run that was stopped. The package's weights are replaced only at the end.
"""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path

import torch
from training import exposure, hard
from training.layouts import LAYOUTS
from training.origin import origin
from training.trainer import Dataset, Schedule, Trainer

from fastdeblur.kernels import threads
from fastdeblur.solvers import passes

_LINES = partial(exposure.draw, rank=1)
_FRAMES = partial(exposure.draw, rank=2)
_STACKS = partial(exposure.draw, rank=3)
_HAZY_STACKS = partial(exposure.draw, rank=3, hazy=True)
_FLAT_CROP = (1, 80, 80)
_LINE_CROP = (1, 16, 80)
_DEEP_CROP = (2, 48, 48)

DATASETS = {
    "flat": (
        Dataset(_FRAMES, examples=300, crops=8, crop=_FLAT_CROP),
        Dataset(_LINES, examples=24, crops=6, crop=_LINE_CROP, every=12),
    ),
    "deep": (
        Dataset(_STACKS, examples=54, crops=7, crop=_DEEP_CROP),
        Dataset(_HAZY_STACKS, examples=9, crops=2, crop=_DEEP_CROP),
    ),
}
SCHEDULES = {
    "flat": (Schedule(rounds=16, cooling=10, kept=4), Schedule(rounds=104, cooling=50, kept=12)),
    "deep": (Schedule(rounds=14, cooling=9, kept=4), Schedule(rounds=96, cooling=46, kept=12)),
}
# At the end, the last pass learns further and more slowly, on more of the cases in which it could mislead.
FINAL_DATASETS = {
    "flat": (
        Dataset(_FRAMES, examples=260, crops=6, crop=_FLAT_CROP),
        Dataset(_LINES, examples=24, crops=6, crop=_LINE_CROP, every=12),
        Dataset(hard.bright_frames, examples=160, crops=3, crop=_FLAT_CROP),
        Dataset(partial(hard.on_even_sky, rank=2), examples=80, crops=1, crop=_FLAT_CROP),
        Dataset(hard.dim_fibres, examples=100, crops=2, crop=_FLAT_CROP),
    ),
    "deep": (
        Dataset(_STACKS, examples=54, crops=7, crop=_DEEP_CROP),
        Dataset(_HAZY_STACKS, examples=15, crops=4, crop=_DEEP_CROP),
        Dataset(partial(hard.on_even_sky, rank=3), examples=18, crops=2, crop=_DEEP_CROP),
    ),
}
FINAL_SCHEDULES = {
    "flat": Schedule(rounds=64, cooling=52, kept=12, highest_rate=1e-3),
    "deep": Schedule(rounds=56, cooling=46, kept=8, highest_rate=1e-3),
}
# The penalty on invented structure in that stage. In stacks it made errors too small and spots too bright.
INVENTION_WEIGHTS = {"flat": 1.5, "deep": 0.0}
# The GNU allocator would hand each large tensor back to the system, which takes a fifth of the time.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "2000000000",
    "MALLOC_MMAP_THRESHOLD_": "1000000000",
}


def train(name: str, folder: Path, seed: int) -> tuple[str, passes.Passes]:
    """Train the "flat" or the "deep" passes in turn. Each learns from the results of those before it."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    trained: passes.Passes = ()
    with threads.context(1):
        for number, (untrained, schedule) in enumerate(zip(LAYOUTS[name], SCHEDULES[name], strict=True)):
            trainer = Trainer(f"{name}{number}", (*trained, untrained), DATASETS[name], schedule, seed)
            trained = (*trained, trainer.run(folder))
        datasets = FINAL_DATASETS[name]
        schedule = FINAL_SCHEDULES[name]
        trainer = Trainer(f"{name}-final", trained, datasets, schedule, seed, INVENTION_WEIGHTS[name])
        trained = (*trained[:-1], trainer.run(folder))
    return name, trained


def main(folder: str, seed: str = "0") -> None:
    made_by = origin(int(seed))
    Path(folder).mkdir(parents=True, exist_ok=True)
    os.environ |= _ENVIRONMENT
    # This pool raises if a process is killed, as for want of memory. That of multiprocessing would wait.
    with ProcessPoolExecutor(len(LAYOUTS), multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(train, name, Path(folder), int(seed)) for name in LAYOUTS]
        trained = dict(job.result() for job in as_completed(jobs))
    passes.save(passes.WEIGHTS, {name: trained[name] for name in LAYOUTS}, made_by)


if __name__ == "__main__":
    main(*sys.argv[1:])
