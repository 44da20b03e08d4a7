"""Fitting a microscope's spherical aberration and aperture to a stack.

Both shape the cone of light above and below each point. A wrong cone cannot be fitted by any scene of
positive light, which shows after a few iterations on coarse pixels.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from .. import progress
from ..arrays import Shape
from ..model import Finding, Options
from ..operators import Workspace
from ..psf.annotated import AnnotatedPsf
from ..psf.diffraction import Beam
from ..psf.microscope import Optics
from ..solvers import AcceleratedLucy, Photons, Problem, binned, iterate

_AS_GIVEN = "refine=False (--no-refine) keeps it as given"
_ITERATIONS = 30  # Of each trial solve.
_SIDE = 20  # The side of the crop, in coarse pixels.
_PLANES = 32  # Its most planes, likewise.
_STEP = 0.6  # The step of the search for aberration, in radians rms.
_MOST = 4.0  # The most aberration that is tried.
_SAMPLES = (1.335, 1.36, 1.40, 1.44, 1.47, 1.515)  # Refractive indices, from water to oil.
_CLEAR = 0.9  # Aberration is believed if it leaves less than this share of the misfit.
_OVERWHELMING = 0.6  # The same for a smaller aperture.
_DEEPENING = 0.95  # The same for a PSF that follows the depth.
_DOWNHILL = 0.93  # A search goes on while each step leaves less than this share of the misfit.
# The relative misfit that a short solve may leave on a true widefield stack grows with its planes.
_WIDEFIELD_PLANES = (6, 32)
_WIDEFIELD_MISFITS = (0.03, 0.16)
_CHANCE = 0.05  # A gain in chi-square that means nothing.
_DEEP = 0.4  # The PSF may follow the depth if its aberration changes by this many radians through the stack.
_STOP = 0.08  # The step of the search for a smaller aperture, as a share of the stated one.
_MOST_STOPPED = 0.4  # The greatest share that may be taken off it.
_ALIKE = 0.03  # Refractive indices that differ by less are the same.


def sides_for(optics: Optics) -> Shape:
    """The sides of a coarse pixel: about three widths of the PSF across, and half of one deep."""
    values = optics.values
    dz, dy, dx = optics.spacing
    lateral = _wavelength(optics) / 1000 / values["na"]
    across = lateral * (1.5 if optics.model == "widefield" else 0.3)
    deep = 0.6 * lateral * values["index"] / values["na"]
    return max(int(deep / dz), 1), max(round(across / dy), 1), max(round(across / dx), 1)


def crop_for(optics: Optics, frame: Shape) -> Shape:
    """The shape of the crop that aberration is fitted on."""
    return tuple(np.minimum(np.multiply(sides_for(optics), (_PLANES, _SIDE, _SIDE)), frame).tolist())


def _wavelength(optics: Optics) -> float:
    return float(optics.values.get("wavelength") or optics.values["excitation"])


class Cone:
    """One crop of a stack, on coarse pixels."""

    def __init__(self, crop: Photons, optics: Optics) -> None:
        self._sides = sides_for(optics)
        self._photons = binned(crop, self._sides)
        self._known: dict[str, float] = {}

    def misfit(self, optics: Optics, iterations: int = _ITERATIONS) -> float:
        """The chi-square of a short solve."""
        if (key := repr((optics, iterations))) not in self._known:
            counts = self._photons.counts
            spacing = np.multiply(optics.spacing, self._sides).tolist()
            size = [2 * len(counts) - 1, *(2 * (2 * n // 3) + 1 for n in counts.shape[1:])]
            coarse = replace(optics, stack=counts.shape)
            coarse = coarse.with_values(spacing=spacing, size=size if optics.model == "widefield" else None)
            work = Workspace(counts.shape, coarse.psf(), False, counts.dtype, solves=True, thin=True)
            problem = Problem(work, self._photons)
            solver = AcceleratedLucy.begun(problem, problem.sensitivity)
            with progress.stage(0.08):
                iterate(solver, 0, iterations)
            predicted = problem.predicted(solver.image(), solver.scratch).astype(float)
            squares = np.square(predicted - counts) / (np.maximum(predicted, 0) + 1)
            self._known[key] = float(squares[self._photons.valid].mean()) if self._photons.observed else 1.0
        return self._known[key]

    def is_hazy(self, optics: Optics) -> bool:
        """Whether these widefield optics can explain the stack at all. A sparse one takes longer to fit."""
        counts = self._photons.counts
        allowed = np.interp(len(counts), _WIDEFIELD_PLANES, _WIDEFIELD_MISFITS)
        total = max(float(counts.mean()), 1e-9)
        light = total - float(np.mean(self._photons.background))
        most = 2 + (allowed * light) ** 2 / total
        return bool(self.misfit(optics) < most or self.misfit(optics, 4 * _ITERATIONS) < most)


def fitted(psf: AnnotatedPsf, given: Optics, cone: Cone, options: Options) -> AnnotatedPsf:
    """Fit what the user left unstated or, if asked, all of it. The PSF's values are left to be computed."""
    freely = options.refine is True
    stated: set[str] = {name for name in ("sample", "depth") if name in given.values and not freely}
    best = given
    findings = []
    if "depth" in given.values and "sample" in given.values:  # Files do not say which way they run.
        best = _better(cone, best, best.with_values(depth=-best.values["depth"]), _CLEAR)
    if len(stated) < 2:
        best = _better(cone, best, _aberrated(cone, given, stated), _CLEAR)
    if given.model == "widefield":
        narrower = _stopped_down(cone, given)
        if narrower != given and len(stated) < 2:
            narrower = _better(cone, narrower, _aberrated(cone, narrower, stated), _CLEAR)
        best = _better(cone, best, narrower, _OVERWHELMING)
    if options.varies and best.values.get("depth") and best.values.get("sample") and _deepens_much(best):
        best = _better(cone, best, replace(best, deepens=True), _DEEPENING)

    changes = {name: value for name, value in best.values.items() if given.values.get(name) != value}
    if changes:
        what = "a smaller aperture" if "na" in changes else "spherical aberration"
        if changes.keys() == {"depth"} and changes["depth"] == -given.values.get("depth", 0):
            what = f"that its first plane is the {'shallowest' if changes['depth'] < 0 else 'deepest'}"
        parameters = ",".join(f"{name}={value:g}" for name, value in changes.items())
        evidence = f"the stack shows {what}, so the PSF was computed with {parameters}"
        findings.append(Finding("psf-aberration", evidence, _AS_GIVEN, routine=True))
    if best.deepens:
        findings.append(Finding("psf-deepens", "the PSF follows each plane's depth", routine=True))
    return replace(psf, optics=best, facts=psf.facts | changes, findings=(*psf.findings, *findings))


def _better(cone: Cone, old: Optics, new: Optics, share: float) -> Optics:
    """Return `new` if it leaves less than this `share` of the misfit of `old`; otherwise `old`."""
    return new if new != old and cone.misfit(new) < share * cone.misfit(old) - _CHANCE else old


def _radians(optics: Optics, sample: float, depth: float) -> float:
    return Beam(optics.values["na"], _wavelength(optics), optics.values["index"], sample, depth).aberration


def _deepens_much(optics: Optics) -> bool:
    return _radians(optics, optics.values["sample"], optics.depth_at(-1) - optics.depth_at(1)) > _DEEP


def _aberrated(cone: Cone, optics: Optics, stated: set[str]) -> Optics:
    """The best sample and depth, of those that are not `stated`."""
    index = optics.values["index"]
    samples = [sample for sample in _SAMPLES if abs(sample - index) > _ALIKE]
    if "depth" in stated:
        depth = optics.values["depth"]
        tried = (optics.with_values(sample=sample, depth=d) for sample in samples for d in (depth, -depth))
        return min(tried, key=cone.misfit)

    def at(sample: float, radians: float) -> Optics:
        depth = radians / max(_radians(optics, sample, 1), 1e-9)
        return optics.with_values(sample=sample, depth=float(f"{np.clip(depth, -2000, 2000):.3g}"))

    if "sample" in stated:
        samples = [optics.values["sample"]]
    # An index below the aperture cuts the cone as well, so start from the lowest that does not.
    whole = [sample for sample in samples if sample >= optics.values["na"] + _ALIKE] or samples[-1:]
    sample = min(whole, key=lambda one: abs(one - (1.4 if index > 1.45 else 1.47)))
    radians = _least(lambda amount: cone.misfit(at(sample, amount)), _STEP, _MOST)
    best = at(sample, radians)
    if abs(radians) > _STEP:
        lower = [one for one in samples if one < min(sample, optics.values["na"] + 2 * _ALIKE)]
        other = min((at(one, radians) for one in lower[:2]), key=cone.misfit, default=best)
        if _better(cone, best, other, _CLEAR) is other:
            sample = other.values["sample"]
            more = _least(lambda extra: cone.misfit(at(sample, radians + extra)), _STEP, _MOST)
            best = at(sample, radians + more)
    return best


def _stopped_down(cone: Cone, optics: Optics) -> Optics:
    """Fit a smaller aperture. Real objectives pass less at their rim, and so throw a narrower cone."""

    def at(loss: float) -> Optics:
        return optics.with_values(na=round(optics.values["na"] * (1 - loss), 2)) if loss > 0 else optics

    if _better(cone, optics, at(_STOP), _CLEAR) is optics:
        return optics
    return at(_least(lambda loss: cone.misfit(at(loss)), _STOP, _MOST_STOPPED))


def _least(function: Callable[[float], float], step: float, most: float) -> float:
    """Find a function's minimum: walk downhill from zero in whole steps, then fit a parabola."""
    at = cache(lambda steps: function(steps * step))
    here = 0
    while at(best := min((here, here - 1, here + 1), key=at)) < _DOWNHILL * at(here):
        if abs(best) * step >= most:
            return best * step
        here = best
    curvature = at(here - 1) + at(here + 1) - 2 * at(here)
    between = (at(here - 1) - at(here + 1)) / (2 * curvature) if curvature > 0 else 0
    return step * (here + min(max(between, -1), 1))
