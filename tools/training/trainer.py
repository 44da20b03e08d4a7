"""The training of one pass's network, in rounds, with a checkpoint after each.

A round's examples and crops are drawn from the seed and the round's number alone, so a run that was stopped
and resumed makes the same weights as one that was not.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from fastdeblur.solvers.learned.network import describe
from fastdeblur.solvers.learned.passes import Pass, Passes

from . import examples
from .examples import Example
from .exposure import Exposure
from .loss import Batch, losses
from .model import Mixer
from .soap import Soap

_WARM_UP = 200  # Steps.
_VALIDATION = 10**6  # The number of the round that is never trained on.
_LONGEST_GRADIENT = 15


class Dataset(NamedTuple):
    """One kind of example."""

    draw: Callable[[Generator], Iterator[Exposure]]
    examples: int  # That are made for each round.
    crops: int  # In a batch.
    crop: tuple[int, int, int]
    every: int = 1  # Steps from one batch with this kind to the next.


class Schedule(NamedTuple):
    """How long the training of a pass lasts, and how fast it learns."""

    rounds: int
    cooling: int  # Over so many of the last rounds, the learning rate falls to zero.
    kept: int  # Crops are drawn from the examples of so many of the latest rounds.
    steps: int = 500  # In a round.
    highest_rate: float = 2e-3

    def rate(self, step: int) -> float:
        left = (self.rounds * self.steps - step + 1) / (self.cooling * self.steps)
        return self.highest_rate * min(step / _WARM_UP, left, 1)


@dataclass(frozen=True)
class Trainer:
    """Trains the last of the `passes`. The others are left as they are."""

    name: str
    passes: Passes
    datasets: tuple[Dataset, ...]
    schedule: Schedule
    seed: int

    def _random(self, *purpose: int) -> Generator:
        return np.random.default_rng([self.seed, *self.name.encode(), *purpose])

    def examples(self, round_number: int) -> list[list[Example]]:
        """Make one round's examples, as a list for each dataset."""
        made = []
        for number, dataset in enumerate(self.datasets):
            shots = dataset.draw(self._random(0, round_number, number))
            made.append(
                [examples.of(shot, self.passes) for shot in itertools.islice(shots, dataset.examples)]
            )
        return made

    def batches(self, rng: Generator, pools: list[list[Example]], step: int) -> list[Batch]:
        """One step's crops, in a batch for each shape."""
        by_shape: dict[tuple[int, ...], list[Example]] = {}
        for dataset, pool in zip(self.datasets, pools, strict=True):
            if step % dataset.every == 0:
                crops = (
                    pool[pick].cropped(rng, dataset.crop)
                    for pick in rng.integers(len(pool), size=dataset.crops)
                )
                by_shape.setdefault(dataset.crop, []).extend(crops)
        return [_stacked(crops) for crops in by_shape.values()]

    def run(self, folder: Path) -> Pass:
        """Train to the end, from the checkpoint in `folder` if there is one."""
        torch.manual_seed(int(self._random(1).integers(1 << 31)))
        model = Mixer(self.passes[-1], len(describe(np.ones((3, 3)))))
        optimiser = Soap(model.parameters())
        path = folder / f"{self.name}-{self.seed}.pt"
        done = 0
        if path.exists():
            checkpoint = torch.load(path)
            model.load_state_dict(checkpoint["model"])
            optimiser.load_state_dict(checkpoint["optimiser"])
            done = checkpoint["rounds"]
        if done >= self.schedule.rounds:
            return model.trained()

        validation = self.examples(_VALIDATION)
        recent = [self.examples(number) for number in range(max(done + 1 - self.schedule.kept, 0), done)]
        for number in range(done, self.schedule.rounds):
            started = time.perf_counter()
            recent = [*recent[1 - self.schedule.kept :], self.examples(number)]
            pools = [list(itertools.chain(*made)) for made in zip(*recent, strict=True)]
            self._train_round(number, model, optimiser, pools)
            state = {"version": 1, "model": model.state_dict(), "optimiser": optimiser.state_dict()}
            torch.save(state | {"rounds": number + 1}, path.with_suffix(".draft"))
            path.with_suffix(".draft").replace(path)
            place = f"{self.name}: round {number + 1} of {self.schedule.rounds}"
            score = self._score(model, validation) if number % 4 == 3 else ""
            print(f"{place}, {time.perf_counter() - started:.0f} s{score}", flush=True)
        return model.trained()

    def _train_round(self, number: int, model: Mixer, optimiser: Soap, pools: list[list[Example]]) -> None:
        """Take one round's steps. A step whose gradient is not finite is skipped."""
        rng = self._random(2, number)
        first = number * self.schedule.steps + 1
        for step in range(first, first + self.schedule.steps):
            batches = self.batches(rng, pools, step)
            for batch in batches:
                image, error = losses(model, batch)
                ((image + error).sum() / self.datasets[0].crops).backward()
            if torch.nn.utils.clip_grad_norm_(model.parameters(), _LONGEST_GRADIENT, foreach=True).isfinite():
                optimiser.step(self.schedule.rate(step))
            model.zero_grad()

    @torch.no_grad()
    def _score(self, model: Mixer, validation: list[list[Example]]) -> str:
        """The mean losses on whole examples that are never trained on."""
        scores = []
        for made in validation:
            each = [losses(model, _stacked([example])) for example in made]
            image, error = np.mean(each, axis=(0, 2))
            scores.append(f"{image:.2f} dB, error {error:.2f}")
        return f"; on the validation sets: {'; '.join(scores)}"


def _stacked(crops: list[Example]) -> Batch:
    return Batch(*(torch.from_numpy(np.stack(part)) for part in zip(*crops, strict=True)))
