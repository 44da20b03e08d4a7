"""pyFFTW plans, cached per size and dtype, and the addresses through which kernels run them."""

import ctypes
import importlib.util
import os
import re
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..arrays import Array, Shape, aligned, odd
from ..kernels.host import left_as_it_was

# Estimated plans are made in a millisecond, give the same bits in every process and need no wisdom
# file. On contiguous complex transforms, measured ones are hardly faster.
FLAGS = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")

_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # A child must not inherit a plan half made.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class _Exe(ctypes.Structure):
    """pyFFTW's ``fftw_exe``."""

    _fields_ = [(name, ctypes.c_size_t) for name in ("execute", "plan", "input", "output")]


@cache
def _extension() -> ModuleType:
    with _lock, left_as_it_was():
        return _compiled_part() or importlib.import_module("pyfftw")


def _compiled_part() -> ModuleType | None:
    """pyFFTW's compiled module alone, or None. Its package takes a second over SciPy and Dask."""
    name = "pyfftw.pyfftw"
    with suppress(ImportError, AttributeError):
        if name in sys.modules:
            return sys.modules[name]
        package: Any = importlib.util.find_spec("pyfftw")
        spec: Any = PathFinder.find_spec(name, package.submodule_search_locations)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        if "pyfftw" not in sys.modules:
            sys.modules.pop(name, None)  # A later import then binds it to its package as usual.
        return module
    return None


@cache
def exe_getter() -> Any:
    """``FFTW.get_fftw_exe`` from pyFFTW's C interface, or None if this pyFFTW does not declare it."""
    pyfftw = _extension()
    try:
        header = Path(str(pyfftw.__file__)).with_name("pyfftw.pxd").read_text().split("cdef class FFTW:")[1]
        slot = re.findall(r"^ +cp?def [\w ]*?(\w+)\(self", header, re.MULTILINE).index("get_fftw_exe")
        unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        table = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(pyfftw.FFTW.__pyx_vtable__, None)
    except (OSError, IndexError, ValueError, AttributeError):
        return None
    address = ctypes.cast(table, ctypes.POINTER(ctypes.c_void_p))[slot]
    return ctypes.PYFUNCTYPE(_Exe, ctypes.py_object)(address)


def plan(source: Array, out: Array, axes: Shape, direction: str) -> Any:
    pyfftw = _extension()
    with _lock:
        return pyfftw.FFTW(source, out, axes=axes, direction=f"FFTW_{direction}", flags=FLAGS, threads=1)


@dataclass(frozen=True)
class Plans:
    """Plans along x, y and z. Kernels run them on their own buffers, so threads can share them."""

    owners: tuple[object, ...]
    addresses: Array


def plane_pitch(ny: int) -> int:
    """Complex numbers from one plane of a slab to the next: an odd number of cache lines, beyond ny."""
    return odd(ny // 8 + 1) * 8


@lru_cache(maxsize=16)
def line_plans(shape: Shape, dtype: np.dtype) -> Plans:
    """The plans for `kernels.fourier`, on buffers laid out as its own are."""
    nz, ny, nx = shape

    def buffer(rows: int, columns: int) -> Array:
        return aligned(rows * columns, np.result_type(dtype, np.complex64)).reshape(rows, columns)

    def planes() -> Array:
        return buffer(nz, plane_pitch(ny))[:, :ny]

    pairs = [(buffer(1, nx), buffer(1, nx), 1), (planes(), planes(), 1), (planes(), buffer(ny, nz).T, 0)]
    both = ((plan(a, b, (axis,), "FORWARD"), plan(b, a, (axis,), "BACKWARD")) for a, b, axis in pairs)
    owners = sum(both, ())
    exes = [exe_getter()(owner) for owner in owners]
    return Plans(owners, np.array([(exe.execute, exe.plan) for exe in exes], np.uintp))
