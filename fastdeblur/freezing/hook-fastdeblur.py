"""Modules are imported late and by name, so PyInstaller cannot find them itself."""

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

hiddenimports = collect_submodules("fastdeblur", lambda name: not name.startswith("fastdeblur.plugin"))
hiddenimports += ["pyfftw"]
hiddenimports += [
    f"scipy.{part}" for part in ("fft", "interpolate", "ndimage", "optimize", "signal", "special", "stats")
]
datas = collect_data_files("fastdeblur", includes=["*.pyi", "**/*.npz"])
datas += collect_data_files("pyfftw", includes=["pyfftw.pxd"])  # Without it, FFTs run on one thread.
# Numba keeps a kernel's builds only if it has the source file.
module_collection_mode = "py"
