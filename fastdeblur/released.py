"""Where the classes that earlier releases pickled are now. `fastdeblur` consults this as it is imported."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple

# Each old module, and the one that has its names.
_MOVED = {
    "fastdeblur.job": ".released",
    "fastdeblur.model.frame": ".solvers.frame",
    "fastdeblur.auto": ".estimate",
    "fastdeblur.auto.recipe": ".estimate.recipe",
    "fastdeblur.calibration": ".psf",
    "fastdeblur.calibration.optics": ".psf.microscope",
}


class _OldModules:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The usual empty one."""

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(_MOVED[module.__name__], __package__)
        vars(module).update({name: value for name, value in vars(home).items() if isinstance(value, type)})


sys.meta_path.append(_OldModules())


class Job(NamedTuple):
    """What a `Deblurrer` of release 0.1 held."""

    shape: tuple[int, ...]
    psf: Any
    options: Any
    blurred: None
