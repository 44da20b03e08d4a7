"""Fast Poisson image deblurring: ``fastdeblur.deblur(image, psf).image``."""

import sys

import lazy_loader

from .released import OldModules

__version__ = "0.4.0"

# The public names are listed in __init__.pyi. Each is imported when it is first used, so that
# `import fastdeblur` and `--help` do not wait for Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sys.meta_path.append(OldModules(sys.modules[__name__]))
