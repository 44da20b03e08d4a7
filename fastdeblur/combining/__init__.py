"""From many exposures to one image, which is then restored as any other. Private."""

from .stack import Stacked, stacked
