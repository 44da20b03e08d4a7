"""What a user is told of a solve that failed, or that the check found fault with."""

from collections.abc import Sequence

from ..frames import Outcome
from ..model import Finding, Options
from ..solvers import check

_REFINE = "refine=True (--refine) fits its width to the image"
_FAULTS = {
    check.LOST: (
        "light that the data show is missing from the result {}",
        f"the PSF may be too wide, and {_REFINE}",
    ),
    check.MISFIT: (
        "the result fits the data badly {}",
        f"the PSF may be wrong there or a source may be clipped; {_REFINE}",
    ),
    check.PIT: (
        "the result sinks far under the sky beside a bright source {}",
        f"the PSF may be too wide, and {_REFINE}; or give the camera's offset",
    ),
}


def fault_findings(frames: Sequence[Sequence[Outcome]], rank: int, options: Options) -> list[Finding]:
    """A warning for each kind of fault, which says where the worst one is.

    `frames` has the outcomes of each frame's tiles, and `rank` is the number of a frame's axes.
    """
    findings = []
    for code, (evidence, remedy) in _FAULTS.items():
        found = [
            (fault.severity, number, fault.place)
            for number, tiles in enumerate(frames)
            for outcome in tiles
            for fault in outcome.faults
            if fault.code == code
        ]
        if found:
            _, number, place = max(found)
            where = "near " + ", ".join(
                f"{axis}={at}" for axis, at in zip("zyx"[-rank:], place[-rank:], strict=True)
            )
            if len(frames) > 1:
                where += f" of frame {number} ({len({one[1] for one in found})} of {len(frames)} frames)"
            findings.append(Finding(code, evidence.format(where), _for_method(remedy, code, options)))
    return findings


def _for_method(remedy: str, code: str, options: Options) -> str:
    """Add the cause that the user's own settings may be."""
    if options.method.name == "richardson-lucy":
        return f"{remedy}; or {'lower' if code == check.PIT else 'raise'} max_iter"
    return remedy if options.weight == "auto" or code == check.PIT else f"{remedy}; or lower the weight"


def failures(reason: str, options: Options, iterations: int) -> list[Finding]:
    """The warning for a solve that ended for this `reason`, if it failed."""
    name = options.method.name
    default = "" if name == "auto" else "the default, method='auto', handles dark and high-contrast data"
    if reason == "max_iter" and options.tol != 0 and (name != "richardson-lucy" or options.tol):
        remedy = "; ".join(filter(None, ["raise max_iter or tol", default]))
        return [Finding("not-converged", f"not converged after {iterations} iterations", remedy)]
    if reason == "stalled":
        return [Finding("stalled", f"{name} stalled: its steps became small far from the minimiser", default)]
    if reason == "diverged":
        evidence = f"method {name!r} diverged, so the input was returned without deblurring"
        return [Finding("diverged", evidence, default)]
    return []
