"""Fast Poisson image deblurring: ``fastdeblur.deblur(image, psf).image``."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .released import OldModules

if TYPE_CHECKING:
    from . import files, kernels, psf
    from .api import Deblurrer, combine, deblur
    from .model import IADMND, IADMNDA, PIDAL, PLAD, DeblurWarning
    from .pipeline.run import deblur_file
    from .report.result import Result
    from .simulation import simulate, snr

__version__ = "0.4.0"
__all__ = [
    "IADMND",
    "IADMNDA",
    "PIDAL",
    "PLAD",
    "DeblurWarning",
    "Deblurrer",
    "Result",
    "combine",
    "deblur",
    "deblur_file",
    "files",
    "kernels",
    "psf",
    "simulate",
    "snr",
]

# Names load on first use, so that `import fastdeblur` and `--help` do not wait for Numba.
_HOMES = {
    "IADMND": "model",
    "IADMNDA": "model",
    "PIDAL": "model",
    "PLAD": "model",
    "DeblurWarning": "model",
    "Deblurrer": "api",
    "Result": "report.result",
    "combine": "api",
    "deblur": "api",
    "deblur_file": "pipeline.run",
    "simulate": "simulation",
    "snr": "simulation",
}
sys.meta_path.append(OldModules(sys.modules[__name__]))


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
