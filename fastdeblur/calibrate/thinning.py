"""The weight, and the blend of priors, chosen without the truth.

Splitting each count at random gives two independent Poisson images of the scene. One is restored;
the result, blurred again, is scored on how well it predicts the other.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model import EDGES, SMOOTH, TV, Blend, Finding, Options
from ..operators import Psf, Workspace
from ..solvers import AcceleratedEM, Camera, Frame, Photons, Problem, Residuals, iterate

_KEPT = 0.7  # The share of photons that is restored.
_EXPONENT = -0.4  # How the best weight goes with the photon count, for priors on the square root.
_STRIDE = 1.25  # Octaves between trial weights.
_MOST_TRIALS = 7
_MISFIT = 1.5  # A chi-square above this is more than noise.
_SHARES = np.array([0, *np.arange(0.1, 0.81, 0.05)])  # Of "edges", which alone would terrace a slope.
_Choice = tuple[float, Blend]
USUAL_BLEND: Blend = ((0.7, SMOOTH), (0.3, EDGES))
# The usual best weight is a factor times a power of the contrast.
_TV_WEIGHT = 0.33
_TV_EXPONENT = -0.3
_WEIGHT = 0.065  # The factor for priors on the square root, whose power is `_EXPONENT`.
# The usual share of "edges" falls as a trial sharpens the image more.
_SHARPENINGS = (1.3, 2.0)
_SHARES_OF_EDGES = (0.4, 0.0)


def _brightness(crops: list[Photons]) -> tuple[float, float]:
    """The level of the typical photon, and the squared contrast-to-noise ratio that it sees."""
    f = np.concatenate([crop.counts[crop.valid] for crop in crops]).astype(float)
    if f.size < 16 or not f.any():
        return 1.0, 1.0
    dark = np.percentile(f[: f.size - f.size % 16].reshape(-1, 16).mean(1), 2)
    return max((f * f).sum() / f.sum() - 1, 0.3), max(((f - dark) ** 2).sum() / f.sum() - 1, 0.3)


def typical_weight(crops: list[Photons], blend: Blend) -> float:
    """The weight that suits most scenes of this brightness."""
    level, contrast = _brightness(crops)
    if blend[0][1] == TV:
        return _TV_WEIGHT * contrast**_TV_EXPONENT / math.sqrt(level)
    return _WEIGHT * contrast**_EXPONENT


class _Thinned:
    """One crop, split in two."""

    def __init__(self, work: Workspace, crop: Photons, spacing: tuple[float, ...] | None, seed: int) -> None:
        random = np.random.default_rng(seed)
        valid = crop.valid
        whole, fraction = np.divmod(crop.counts, 1)
        kept = random.binomial(whole.astype(np.int64), _KEPT) + fraction * (
            random.random(valid.shape) < _KEPT
        )
        self._work = work
        self._spacing = spacing
        self._valid = valid
        bounds = crop.bounds[0] * _KEPT, crop.bounds[1] * _KEPT
        self._kept = Photons(kept.astype(work.dtype), crop.background * _KEPT, crop.mask, bounds)
        self._other = ((crop.counts - kept) / (1 - _KEPT) - crop.background)[valid]
        self.sharpening = 1.0

    def errors(self, weight: float, blend: Blend) -> Array:
        """Each prior's prediction of the other part, less that part, for a whole exposure."""
        problem = Problem(self._work, self._kept, self._spacing)
        errors = []
        for _, prior in blend:
            # Fewer photons want a larger weight. For TV that cancels with the score's own bias: it
            # cannot see the spikes that too small a weight leaves.
            solver = AcceleratedEM(problem, weight * _KEPT ** (_EXPONENT * prior.square_root), prior)
            iterate(solver, max_iter=100)
            u = solver.image()
            problem.work.blur.forward(u, solver.scratch)
            u = u[problem.window].reshape(self._valid.shape)[self._valid]
            v = solver.scratch[problem.window].reshape(self._valid.shape)[self._valid]
            if prior == SMOOTH and v.size and v.std():
                self.sharpening = float(u.var() / v.var())
            errors.append(v / _KEPT - self._other)
        return np.array(errors)


class WeightSearch:
    """Trial solves of a few crops, for the priors whose weight must be chosen."""

    def __init__(self, frames: list[Frame], psf: Psf, periodic: bool, options: Options) -> None:
        self._frames = frames
        self._options = options
        self._work = Workspace(frames[0].pixels.shape, psf, periodic, np.dtype(np.float32))

    def _crops(self, camera: Camera) -> list[Photons]:
        return [camera.photons(frame, self._options.bounds)[0] for frame in self._frames]

    def cautious(self, camera: Camera) -> tuple[Camera, tuple[Finding, ...]]:
        """Count as noise any misfit that the noise cannot explain.

        It would otherwise be amplified as detail.
        """
        findings: tuple[Finding, ...] = ()
        for _ in range(4):
            if (excess := self._misfit(self._crops(camera)[-1])) < _MISFIT:
                break
            camera = replace(camera.scaled(excess), known=False)
            evidence = (
                "the residuals are larger than the noise: the PSF may be too wide, or the image processed"
            )
            findings = (Finding("large-residuals", evidence, "a cautious weight was used"),)
        return camera, findings

    def _misfit(self, crop: Photons) -> float:
        """The chi-square of a quick, lightly smoothed restoration."""
        problem = Problem(self._work, crop, self._options.spacing)
        solver = AcceleratedEM(problem, typical_weight([crop], USUAL_BLEND) / 4, SMOOTH)

        def chi_square() -> float:
            return Residuals.of(problem, solver.image(), solver.scratch).fit.chi_square

        iterate(solver, 0, 200, lambda step: step.iteration % 10 == 0 and chi_square() < _MISFIT)
        return chi_square()

    def choose(self, camera: Camera, weight: float | None, blend: Blend | None, search: bool) -> _Choice:
        """Fill in whichever of `weight` and `blend` is None: by a `search`, or with what is usual."""
        if weight is not None and blend is not None:
            return weight, blend
        crops = self._crops(camera)
        if search:
            parts = [_Thinned(self._work, one, self._options.spacing, seed) for seed, one in enumerate(crops)]
            return _search(parts, crops, weight, blend)
        blend = blend or USUAL_BLEND
        return float(f"{typical_weight(crops, blend):.3g}") if weight is None else weight, blend


def _search(
    parts: list[_Thinned], crops: list[Photons], weight: float | None, blend: Blend | None
) -> _Choice:
    """Find the weight and the blend whose results best predict the photons that were held back."""
    priors = blend or USUAL_BLEND
    guess = typical_weight(crops, priors) if weight is None else weight
    mixes = np.array([[share for share, _ in blend]]) if blend else np.c_[1 - _SHARES, _SHARES]
    unit = 2 * _brightness(crops)[0] / (1 - _KEPT)

    def scores(trial: int) -> Array:
        """Squared error for each mix, scaled to be about a log-likelihood."""
        errors = np.hstack([part.errors(guess * 2 ** (trial * _STRIDE), priors) for part in parts])
        products = np.einsum("in,jn->ij", errors, errors, dtype=float)
        # The score is noisy, and nearly blind to detail that the blur hides: lean on what is usual.
        return np.einsum("mi,ij,mj->m", mixes, products, mixes) / unit + 2 * (trial * _STRIDE) ** 2

    trials = {0: scores(0)}
    penalty = (
        0
        if blend
        else 80 * (_SHARES - np.interp(max(p.sharpening for p in parts), _SHARPENINGS, _SHARES_OF_EDGES)) ** 2
    )
    octaves = 0.0
    while weight is None:
        best = min(trials, key=lambda trial: (trials[trial] + penalty).min())
        missing = [trial for trial in (best - 1, best + 1) if trial not in trials]
        if missing and len(trials) < _MOST_TRIALS:
            trials[missing[0]] = scores(missing[0])
            continue
        trials[0], octaves = _minimum(trials, best, penalty)
        break
    share = round(float(_SHARES[np.argmin(trials[0] + penalty)]), 2)
    chosen = blend or tuple(pair for pair in ((round(1 - share, 2), SMOOTH), (share, EDGES)) if pair[0])
    return float(f"{guess * 2**octaves:.3g}") if weight is None else weight, chosen


def _minimum(trials: dict[int, Array], best: int, penalty: Array | int) -> tuple[Array, float]:
    """The scores, and the octaves from the guess, at the low point of a parabola through three trials."""
    if best - 1 not in trials or best + 1 not in trials:
        return trials[best], best * _STRIDE
    left, middle, right = (trials[best + side] for side in (-1, 0, 1))
    x = np.linspace(-1, 1, 21)[:, None]
    curve = middle + x * (right - left) / 2 + x**2 * (left - 2 * middle + right) / 2
    row = int((curve + penalty).min(1).argmin())
    return curve[row], (best + float(x[row, 0])) * _STRIDE
