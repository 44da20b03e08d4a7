"""Where the pickles of release 0.1 look for a `Deblurrer`'s camera."""

from ..solvers.frame import Camera

__all__ = ["Camera"]
