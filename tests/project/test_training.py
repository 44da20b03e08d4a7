"""The training tools run, resume, and compute what the package's kernels do. They need PyTorch."""

import itertools
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastdeblur.arrays import as_volume
from fastdeblur.calibrate import noise_network
from fastdeblur.operators import Psf, Workspace
from fastdeblur.operators.shear import shear_of
from fastdeblur.solvers import Learned, Photons, Problem, iterate
from fastdeblur.solvers.learned.passes import load, save, shipped
from fastdeblur.solvers.learned.view import widths_of

torch = pytest.importorskip("torch", reason='training needs PyTorch: pip install ".[train]"')
sys.path.append(str(Path(__file__).parents[2] / "tools"))
import train_noise  # noqa: E402
from training import examples, exposure, loss, microscopes, special, stacks  # noqa: E402
from training.layouts import LAYOUTS  # noqa: E402
from training.model import Mixer  # noqa: E402
from training.trainer import Dataset, Schedule, Trainer  # noqa: E402

SMALL = (Dataset(partial(exposure.draw, rank=2), examples=3, crops=2, crop=(1, 32, 32)),)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_shipped_weights_have_the_layouts_that_are_trained(name):
    for kept, trained in zip(shipped(name == "deep"), LAYOUTS[name], strict=True):
        assert (kept.strides, kept.layers, kept.choices) == (
            trained.strides,
            trained.layers,
            trained.choices,
        )


def is_plain(psf):
    return psf.size < 5e3 and not shear_of(as_volume(psf)).any()


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("rank", [2, 3])
def test_the_model_computes_what_the_kernels_do(rng, rank, count):
    shots = exposure.draw(rng, rank) if rank == 2 else stacks.draw(rng)
    shot = next(
        one for one in shots if one.clipped is None and np.isfinite(one.counts).all() and is_plain(one.psf)
    )
    passes = shipped(rank == 3)[:count]
    example = examples.of(shot, passes)
    model = Mixer(passes[-1], len(example.description))
    with torch.no_grad():
        expected = model(torch.tensor(example.maps)[None], torch.tensor(example.description)[None])

    psf = Psf(shot.psf).lean(0.015) if rank == 3 else Psf(shot.psf)
    work = Workspace(shot.counts.shape, psf, False, np.dtype("f4"))
    problem = Problem(work, Photons(shot.counts.astype("f4"), float(shot.background)))
    solver = Learned(problem, passes=passes)
    iterate(solver, 0, solver.least_iterations)
    errors = np.zeros_like(solver.start) if count == 2 else None
    assert_allclose(solver.mixed(errors)[problem.window], expected.light[0].clamp(0), rtol=2e-3, atol=0.02)
    if errors is not None:
        assert_allclose(errors[problem.window], expected.log_error[0], atol=2e-3)


def test_a_run_that_is_stopped_resumes_to_the_same_weights(tmp_path, monkeypatch, capsys):
    trainer = Trainer("flat1", shipped(False), SMALL, Schedule(rounds=4, cooling=1, kept=2, steps=3), seed=5)
    (tmp_path / "whole").mkdir()
    whole = trainer.run(tmp_path / "whole")
    assert "on the validation sets" in capsys.readouterr().out

    rounds, train_round = itertools.count(), Trainer._train_round

    def stopping(*arguments):
        if next(rounds) == 2:
            raise KeyboardInterrupt
        train_round(*arguments)

    monkeypatch.setattr(Trainer, "_train_round", stopping)
    with pytest.raises(KeyboardInterrupt):
        trainer.run(tmp_path)
    resumed = trainer.run(tmp_path)
    assert next(rounds) == 5
    for name, values in whole.weights.items():
        assert_array_equal(resumed.weights[name], values)

    save(tmp_path / "weights.npz", (resumed,), {"seed": 5, "commit": "none"})
    (stored,) = load(tmp_path / "weights.npz")
    assert stored.layers == whole.layers
    assert_array_equal(stored.weights["kernels.0"], whole.weights["kernels.0"])


def test_a_bright_exposure_has_the_light_of_its_truth(rng):
    shots = list(itertools.islice(special.bright_frames(rng), 7))
    ratios = [np.nanmean(shot.counts) / (shot.truth.mean() + shot.background) for shot in shots]
    assert np.median(ratios) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("rank", [2, 3])
def test_sources_on_an_even_sky_have_the_light_of_their_truth(rng, rank):
    shots = list(itertools.islice(special.on_even_sky(rng, rank), 5))
    ratios = [np.nanmean(shot.counts) / shot.truth.mean() for shot in shots]
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    assert all(shot.even and shot.counts.ndim == rank for shot in shots)


def moats(root, truth):
    return loss._moats(*loss._with_nearby_range(root, truth)[:2])


def invented(root, truth):
    return loss._invented(*loss._with_nearby_range(root, truth))


def test_the_simulator_covers_each_microscope_from_coarse_to_fine(rng):
    drawn = [microscopes.sectioning(rng) for _ in range(40)]
    widths = np.array([widths_of(one.psf) for one in drawn])
    assert (widths.min(0) < 2).all() and (widths.max(0) > 7).all()
    sheared = [one for one in drawn if one.shear.any()]
    assert len(sheared) > 3
    assert np.median([np.abs(shear_of(one.psf) - one.shear).max() for one in sheared]) < 0.1


def test_the_loss_counts_a_moat_but_not_a_wider_star():
    truth = torch.full((1, 1, 32, 32), 20.0)
    truth[..., 16, 16] = 90
    wider = truth.clone()
    wider[..., 15:18, 15:18] = 35
    assert moats(wider, truth) == 0
    wider[..., 14, 14:19] = 19
    assert moats(wider, truth) > 0.005


def test_the_loss_counts_pits_and_ghosts_but_not_soft_edges():
    truth = torch.full((1, 1, 32, 32), 100.0)
    truth[..., 16:] = 300
    soft = truth.clone()
    soft[..., 15:17] = 200
    assert invented(soft, truth) == 0
    for value in (60, 140):
        spoilt = truth.clone()
        spoilt[..., 16, 6] = value
        assert invented(spoilt, truth) > 500


def test_the_noise_network_learns(tmp_path):
    paths = [train_noise.make_examples(tmp_path, 0, number, count=40) for number in (0, 1, 59)]
    features, truths = (torch.tensor(np.load(paths[1])[name]) for name in ("features", "truths"))
    losses = []
    for steps in (1, 120):
        weights = {
            name: torch.tensor(values).float() for name, values in train_noise.train(paths, 0, steps).items()
        }
        losses.append(train_noise.loss(weights, features, truths))
    assert losses[1] < losses[0] - 1
    assert weights.keys() == noise_network._weights().keys()
