"""From many exposures to one image, which is then restored as any other. Private."""

from .planning import Stacked
from .stack import stacked
