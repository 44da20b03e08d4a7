"""Settings of the solvers. Each is in photons, and is derived from the data when left as None."""

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import ClassVar, Literal


@dataclass(frozen=True)
class Method:
    """The base of the settings of each method."""

    name: ClassVar[str]
    solves: ClassVar[bool] = False  # Whether it needs the circulant solve.

    def __post_init__(self) -> None:
        choices = {"omega": ("projected", "feasible"), "rule": ("barzilai-borwein", "safeguarded")}
        for setting in fields(self):
            value = getattr(self, setting.name)
            if setting.name in choices:
                if value not in choices[setting.name]:
                    raise ValueError(f"{setting.name} must be one of {choices[setting.name]}, not {value!r}")
            elif setting.name == "scaled":
                if value not in (None, True, False):
                    raise ValueError(f"scaled must be True, False or None, not {value!r}")
            elif value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{setting.name} must be a positive number or None, not {value!r}")

    @property
    def is_scaled(self) -> bool:
        return bool(getattr(self, "scaled", False))


@dataclass(frozen=True)
class Default(Method):
    name = "auto"


@dataclass(frozen=True)
class RichardsonLucy(Method):
    name = "richardson-lucy"


@dataclass(frozen=True)
class IADMND(Method):
    """Chen's inexact alternating direction method, with a constant curvature.

    Parameters
    ----------
    alpha
        Penalty on ``d = grad u``. Default: ``20 weight / max(f)``.
    delta
        Stands in for the curvature ``f / (Ku)^2``. Default: from the mean and variance of f.
    omega
        ``"projected"`` takes the whole step and clips it to the bounds. ``"feasible"`` is
        Algorithm 1's rule, which shortens the step and stalls once a pixel reaches a bound.
    scaled
        Scale the Hessian and the penalty by the local light, which dark images need. `alpha` and `delta` are
        then those of a pixel with one photon, by default ``5 weight`` and 1. Unstated, it is chosen for a
        dark image if all the other settings are left alone.
    """

    name = "iadmnd"
    solves = True
    alpha: float | None = None
    delta: float | None = None
    omega: Literal["projected", "feasible"] = "projected"
    scaled: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scaled and (self.omega == "feasible" or getattr(self, "rule", "") == "safeguarded"):
            raise ValueError("the scaled step has its own omega and rule: leave those out")


@dataclass(frozen=True)
class IADMNDA(IADMND):
    """`IADMND` with a curvature that adapts, starting from `delta`.

    Parameters
    ----------
    rule
        ``"barzilai-borwein"`` takes the curvature along the last step. ``"safeguarded"`` also keeps
        it above the estimate from mean and variance, and lets it rise by at most that much a step.
    """

    name = "iadmnda"
    rule: Literal["barzilai-borwein", "safeguarded"] = "barzilai-borwein"


@dataclass(frozen=True)
class PLAD(Method):
    """The proximal linearised alternating direction method.

    Parameters
    ----------
    alpha
        Penalty on ``d = grad u``. Default: ``20 weight / max(f)``.
    step
        Length of the gradient step. Default: from the mean and variance of f, and `alpha`.
    """

    name = "plad"
    alpha: float | None = None
    step: float | None = None


@dataclass(frozen=True)
class PIDAL(Method):
    """Figueiredo and Bioucas-Dias's augmented Lagrangian method.

    Parameters
    ----------
    alpha
        Penalty on all three splits. Default: ``60 weight / max(f)``.
    """

    name = "pidal"
    solves = True
    alpha: float | None = None


METHODS = {kind.name: kind for kind in (Default, IADMND, IADMNDA, PLAD, PIDAL, RichardsonLucy)}
