"""The priors, and blends of their results."""

import math
from dataclasses import dataclass

# At this brightness, in photons, one weight smooths about as strongly under every prior.
_REFERENCE = 100.0


@dataclass(frozen=True)
class Prior:
    """The sum over pixels of the length of the gradient, or Hessian, of a root of the intensity.

    With ``t = (u + shift) ** (1 / 2**roots)``, lengths under `corner` count quadratically (Huber).
    """

    name: str
    curved: bool = False
    roots: int = 0
    shift: float = 0.0
    corner: float = 0.0
    strength: float = 1.0

    @property
    def exponent(self) -> float:
        return 0.5**self.roots

    @property
    def scale(self) -> float:
        """What turns the user's weight into the weight on t."""
        return self.strength * _REFERENCE ** (1 - self.exponent) / self.exponent

    def components(self, axes: int) -> int:
        return axes * (axes + 1) // 2 if self.curved else axes


TV = Prior("tv")
EDGES = Prior("edges", roots=2, shift=0.05, corner=0.02)
SMOOTH = Prior("smooth", curved=True, roots=1, shift=0.05, corner=0.05, strength=0.5)
PRIORS = {prior.name: prior for prior in (TV, EDGES, SMOOTH)}

Blend = tuple[tuple[float, Prior], ...]


def parse_blend(text: str) -> Blend:
    """Read ``"smooth"`` or ``"0.3*edges+0.7*smooth"``."""
    try:
        terms = [term.strip().rpartition("*") for term in text.split("+")]
        blend = tuple((float(share or 1), PRIORS[name.strip()]) for share, _, name in terms)
        if min(share for share, _ in blend) > 0 and math.isclose(sum(share for share, _ in blend), 1):
            return blend
    except (AttributeError, KeyError, ValueError):
        pass
    raise ValueError(
        f"prior must be 'auto', {', '.join(map(repr, PRIORS))}, or a blend whose shares add up to 1, "
        f"such as '0.3*edges+0.7*smooth'; not {text!r}"
    )


def blend_name(blend: Blend) -> str:
    return "+".join(prior.name if share == 1 else f"{share:g}*{prior.name}" for share, prior in blend)
