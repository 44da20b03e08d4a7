"""The priors, and blends of their results."""

import math
from contextlib import suppress
from dataclasses import dataclass


@dataclass(frozen=True)
class Prior:
    """The sum over pixels of the length of the gradient, or of the Hessian if `hessian`.

    With `square_root` these are of the intensity's square root, in which photon noise is the same
    everywhere. Lengths under `huber` count quadratically (Huber). The user's weight is multiplied
    by `scale`, which makes one weight suit every prior at about 100 photons a pixel. `slack` loosens
    the default tolerance, for priors whose last iterations no longer improve the image.

    Those are solved by ``solvers/named.py``. A prior with a solver of its own never `blends`, and has no
    search for its weight.
    """

    name: str
    square_root: bool = False
    hessian: bool = False
    huber: float = 0.0
    scale: float = 1.0
    slack: float = 1.0
    blends: bool = True

    @property
    def power(self) -> float:
        """The power of the intensity that the prior acts on."""
        return 0.5 if self.square_root else 1.0

    def components(self, axes: int) -> int:
        return axes * (axes + 1) // 2 if self.hessian else axes


TV = Prior("tv")
EDGES = Prior("edges", square_root=True, huber=0.02, scale=24.0, slack=3.0)
SMOOTH = Prior("smooth", square_root=True, hessian=True, huber=0.02, scale=12.0, slack=2.0)
ADAPTIVE = Prior("adaptive", square_root=True, scale=100.0, blends=False)
PRIORS = {prior.name: prior for prior in (ADAPTIVE, TV, EDGES, SMOOTH)}

Blend = tuple[tuple[float, Prior], ...]


def parse_blend(text: str) -> Blend:
    """Read ``"smooth"`` or ``"0.3*edges+0.7*smooth"``."""
    with suppress(AttributeError, KeyError, ValueError):
        terms = [term.strip().rpartition("*") for term in text.split("+")]
        blend = tuple((float(share or 1), PRIORS[name.strip()]) for share, _, name in terms)
        shares, priors = zip(*blend, strict=True)
        mixable = len(blend) == 1 or all(prior.blends for prior in priors)
        if mixable and min(shares) > 0 and math.isclose(sum(shares), 1):
            return blend
    blends = "a blend of the last three whose shares add up to 1, such as '0.3*edges+0.7*smooth'"
    raise ValueError(f"prior must be 'auto', {', '.join(map(repr, PRIORS))}, or {blends}; not {text!r}")


def blend_name(blend: Blend) -> str:
    return "+".join(prior.name if share == 1 else f"{share:g}*{prior.name}" for share, prior in blend)
