"""Fast Poisson image deblurring: ``fastdeblur.deblur(image, psf).image``."""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

import lazy_loader

__version__ = "0.5.0"

# The public names are listed in __init__.pyi. Each is imported when it is first used, so that
# `import fastdeblur` and `--help` do not wait for Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _OldModules:
    """An import hook for the modules that the pickles of earlier releases name. `released` fills them."""

    _GONE = (
        "auto",
        "auto.recipe",
        "calibration",
        "calibration.optics",
        "conversion",
        "files.lazy",
        "job",
        "model.frame",
        "model.result",
        "operators.core",
        "planning",
        "planning.job",
        "planning.layout",
        "psf.varying",
        "report.context",
    )

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        gone = name.startswith("fastdeblur.") and name.removeprefix("fastdeblur.") in self._GONE
        return ModuleSpec(name, self, is_package=True) if gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The usual empty one."""

    def exec_module(self, module: ModuleType) -> None:
        from . import released

        released.fill(module)


sys.meta_path.append(_OldModules())
