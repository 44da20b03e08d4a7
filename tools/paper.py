"""Reruns the experiments of Chen's paper, and writes them into docs/paper.md."""

import csv
import itertools
import warnings
from functools import cache
from typing import Any

import numpy as np
from common import DOCS, Array, data_file, load, publish, table
from matplotlib.figure import Figure

import fastdeblur as fd

FILES = {
    "cameraman": "cameraman256",
    "barbara": "barbara256_crop",
    "pepper": "peppers256",
    "boat": "boat512",
    "bridge": "bridge256",
}
PSFS = {"gaussian": fd.psf.gaussian(1), "uniform": fd.psf.box(7)}
METHODS = ("pidal", "plad", "iadmnd", "iadmnda")
# The paper's weight, 1 / PLAD's step and IADMND's delta. For a peak of 50 it gives only the weight.
SETTINGS = {
    "gaussian": {
        50: (0.06, 0.3, 0.6),
        100: (0.04, 0.15, 0.3),
        200: (0.02, 0.15, 0.1),
        500: (0.008, 0.03, 0.1),
    },
    "uniform": {
        50: (0.04, 0.3, 0.6),
        100: (0.03, 0.15, 0.3),
        200: (0.01, 0.05, 0.1),
        500: (0.005, 0.02, 0.1),
    },
}


@cache
def observed(image: str, blur: str, peak: int) -> tuple[Array, Array]:
    scene = load("real/truth_mri_stack.tif")[13] if image == "mri" else load(f"classic/{FILES[image]}.png")
    return fd.simulate(scene, PSFS[blur], peak=peak)


def solve(
    image: str, blur: str, peak: int, name: str, settings: dict[str, Any] | None = None, **options: Any
) -> tuple[float, fd.Result]:
    """One cell of the paper's tables: the SNR and the result."""
    weight, inverse_step, delta = SETTINGS[blur][500 if peak == 400 else peak]
    alpha = 20 * weight / peak
    method = {
        "pidal": lambda: fd.PIDAL(3 * alpha),
        "plad": lambda: fd.PLAD(alpha, 1 / inverse_step),
        "iadmnd": lambda: fd.IADMND(alpha, **(settings or {"delta": delta})),
        "iadmnda": lambda: fd.IADMNDA(alpha, **{"delta": 0.1} | (settings or {})),
    }.get(name, lambda: name)()
    truth, counts = observed(image, blur, peak)
    model = {"weight": weight, "boundary": "periodic", "bounds": (0 if name == "pidal" else 1, np.inf)}
    result = fd.deblur(counts, PSFS[blur], method=method, **model, **options)
    return fd.snr(truth, result.image), result


def cell(snr: float, result: fd.Result) -> str:
    return f"{snr:.2f} / {result.iterations}" + f" ({result.reason})" * (
        result.reason in ("stalled", "diverged")
    )


def comparison() -> str:
    """Run the paper's four solvers on its cases, and tabulate them beside its figures."""
    with data_file("../paper/results.csv").open() as file:
        published = {(r["image"], r["blur"], int(r["peak"]), r["method"]): r for r in csv.DictReader(file)}
    rows = []
    gaps = []
    near = []
    for case in itertools.product(list(FILES)[:4], PSFS, (100, 200, 500)):
        rows.append([*case])
        for name in METHODS:
            snr, result = solve(*case, name)
            theirs = published[*case, name]
            rows[-1].append(f"{cell(snr, result)} ({theirs['snr_db']} / {theirs['iterations']})")
            gaps.append(abs(snr - float(theirs["snr_db"])))
            near.append(abs(result.iterations / int(theirs["iterations"]) - 1) <= 0.15)
    summary = (
        f"The worst SNR gap is {max(gaps):.2f} dB, and {np.mean(near):.0%} "
        "of the iteration counts are within 15%."
    )
    return f"{summary}\n\n{table(['image', 'blur', 'peak', *map(str.upper, METHODS)], rows)}"


def delta_rules() -> str:
    rules = ("barzilai-borwein", "safeguarded")
    cases = itertools.product(("barbara", "bridge", "boat"), PSFS, (100, 200, 500))
    rows = [[*case, *(cell(*solve(*case, "iadmnda", {"rule": rule})) for rule in rules)] for case in cases]
    return table(["image", "blur", "peak", *rules], rows)


def mri() -> str:
    rows = [
        [*case, *(cell(*solve("mri", *case, name)) for name in (*METHODS, "auto"))]
        for case in itertools.product(PSFS, (50, 100, 200))
    ]
    return table(["blur", "peak", *map(str.upper, METHODS), "our TV solver"], rows)


def dark() -> str:
    """IADMNDA with and without the scaled step, against the TV solver, on scenes with a black background."""
    scenes = {
        name: load(f"real/truth_{name}.tif")[:256, :256].astype(float) for name in ("nuclei", "satellite")
    }
    scenes = {name: (scene - np.quantile(scene, 0.3)).clip(0) for name, scene in scenes.items()}
    scenes["head"] = load("real/truth_mri_stack.tif")[13]
    rng = np.random.default_rng(0)
    scenes["stars"] = rng.pareto(1.5, (256, 256)) * (rng.random((256, 256)) < 0.003)
    psf = fd.psf.gaussian(1.5)
    rows = []
    for (name, scene), peak in itertools.product(scenes.items(), (20, 200, 5000)):
        truth, counts = fd.simulate(scene, psf, peak=peak)
        weight = fd.deblur(counts, psf, prior="tv", gain=1, offset=0).weight
        methods = (fd.IADMNDA(scaled=False), "iadmnd", "iadmnda", "auto")
        results = [fd.deblur(counts, psf, weight=weight, method=method) for method in methods]
        rows.append([name, peak, *(cell(fd.snr(truth, result.image), result) for result in results)])
    return table(["scene", "peak", "IADMNDA, unscaled", "IADMND", "IADMNDA", "our TV solver"], rows)


def default_against_iadmnda() -> str:
    """Distance to the minimiser over its own error, and the time to get as near as IADMNDA stops."""
    rows = []
    for case in itertools.product(["cameraman"], PSFS, (100, 200, 500)):
        best = solve(*case, "auto", tol=0, max_iter=3000, dtype="f8")[1].image
        truth = observed(*case)[0]

        def distance(image: Array, best: Array = best, truth: Array = truth) -> float:
            return float(np.linalg.norm(image - best) / np.linalg.norm(truth - best))

        theirs, ours = (solve(*case, name)[1] for name in ("iadmnda", "auto"))
        goal = distance(theirs.image)
        needed = solve(
            *case, "auto", tol=0, max_iter=300, callback=lambda s, goal=goal: distance(s.image) <= goal
        )[1].iterations
        runs = (("iadmnda", {}), ("auto", {}), ("auto", {"tol": 0, "max_iter": needed}))
        times = np.min(
            [[solve(*case, name, **more)[1].timing.total for name, more in runs] for _ in range(15)], axis=0
        )
        rows.append(
            [
                *case[1:],
                f"{goal:.3f}",
                f"{distance(ours.image):.3f}",
                *(f"{t / times[0]:.2f}" for t in times[1:]),
            ]
        )
    heads = ["IADMNDA's distance", "our distance", "our time", "time to IADMNDA's distance"]
    return table(["blur", "peak", *heads], rows)


def curves() -> None:
    """Draw the paper's curves of convergence."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    top, bottom = figure.subplots(2, 4)
    cases = itertools.product((("cameraman", "uniform"), ("barbara", "gaussian")), (200, 400))
    for panel, ((image, blur), peak) in zip(top, cases, strict=True):
        for delta in (0.1, 0.2, 0.5, 1):
            history = solve(image, blur, peak, "iadmnd", {"delta": delta}, tol=0, max_iter=100)[1].history
            panel.semilogy([step.change for step in history], label=f"delta {delta}")
        panel.set(title=f"IADMND: {image}, {blur}, {peak}", xlabel="iteration", ylabel="relative change")
    cases = itertools.product((("cameraman", "gaussian"), ("bridge", "uniform")), (200, 400))
    for panel, ((image, blur), peak) in zip(bottom, cases, strict=True):
        for delta in (0.05, 0.1, 1, 10):
            images: list[Array] = []
            solve(
                image,
                blur,
                peak,
                "iadmnda",
                {"delta": delta},
                tol=0,
                max_iter=40,
                callback=lambda state, kept=images: kept.append(state.image),
            )
            panel.plot(
                [fd.snr(observed(image, blur, peak)[0], one) for one in images], label=f"delta_0 {delta}"
            )
        panel.set(title=f"IADMNDA: {image}, {blur}, {peak}", xlabel="iteration", ylabel="SNR, dB")
    top[0].legend()
    bottom[0].legend()
    figure.savefig(DOCS / "images/paper-curves.png", dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fd.DeblurWarning)
    for experiment in (comparison, delta_rules, mri, dark, default_against_iadmnda):
        publish("paper.md", experiment.__name__, experiment())
    stalled = solve("cameraman", "gaussian", 100, "iadmnda", {"omega": "feasible"})
    publish("paper.md", "feasible", f"On Cameraman (Gaussian, peak 100) it gives {cell(*stalled)}.")
    curves()
