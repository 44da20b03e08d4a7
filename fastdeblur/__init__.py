"""Fast Poisson image deblurring: ``fastdeblur.deblur(image, psf).image``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import released  # noqa: F401

if TYPE_CHECKING:
    from . import files, kernels, psf
    from .api import Deblurrer, deblur
    from .model.methods import IADMND, IADMNDA, PIDAL, PLAD
    from .model.result import DeblurWarning, Result
    from .pipeline.run import deblur_file
    from .simulation import simulate, snr

__version__ = "0.3.0"
__all__ = [
    "IADMND",
    "IADMNDA",
    "PIDAL",
    "PLAD",
    "DeblurWarning",
    "Deblurrer",
    "Result",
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
    ".api": ("deblur", "Deblurrer"),
    ".model.methods": ("IADMND", "IADMNDA", "PIDAL", "PLAD"),
    ".model.result": ("DeblurWarning", "Result"),
    ".pipeline.run": ("deblur_file",),
    ".simulation": ("simulate", "snr"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(module, __name__), name))
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
