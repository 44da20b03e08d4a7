"""Each private interface is taken away in a process of its own, and the image must still be right."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from naive import distance
from scipy import ndimage

import fastdeblur as fd

JOB = """
import numpy as np, fastdeblur as fd
image = np.random.default_rng(0).poisson(40, (12, 18))
images = [fd.deblur(image, psf, weight=0.05, tol=0, max_iter=4, threads=THREADS).image for psf in PSFS]
"""
SMALL, WIDE = "[fd.psf.gaussian(1)]", "[fd.psf.moffat(2.5)]"  # Applied directly, and by FFT.

# What is taken away, the PSFs that would have used it, and a proof that the fallback ran.
LOSSES = {
    "numba's compiler": (
        'os.environ["NUMBA_DISABLE_JIT"] = "1"',
        f"{SMALL} + {WIDE}",
        "isinstance(fd.kernels.poisson.ratio.serial, type(lambda: 0))",
    ),
    "pyfftw's compiled module and its table of methods": (
        """
        import pyfftw, fastdeblur.operators.plans as plans
        plans.PathFinder = sys.modules["pyfftw.pyfftw"] = None
        pyfftw.__file__ = "nowhere/pyfftw.py"
        """,
        WIDE,
        "plans.exe_getter() is None",
    ),
    "affinity": (
        """
        import numba
        for name in ("sched_getaffinity", "sched_setaffinity"):
            vars(os).pop(name, None)
        from fastdeblur.kernels import pace
        pace._step_aside()
        os.cpu_count = lambda: 1
        """,
        WIDE,
        "fd.kernels.threads.available() == 1",
    ),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_the_image_is_right_without(loss, tmp_path):
    change, psfs, proof = LOSSES[loss]
    job = JOB.replace("PSFS", psfs).replace("THREADS", "2" if loss == "affinity" else "1")
    script = ["import os, sys", "from pathlib import Path", textwrap.dedent(change), job]
    script += [f"assert {proof}", "np.save('images', images)"]
    # Builds made without these must not join the others.
    apart = {"NUMBA_CACHE_DIR": str(tmp_path)} if loss.startswith("numba") else {}
    subprocess.run(
        [sys.executable, "-c", "\n".join(script)], cwd=tmp_path, env=os.environ | apart, check=True
    )
    exec(job, names := {})
    assert distance(np.load(tmp_path / "images.npy"), np.array(names["images"])) < 1e-5


def test_the_networks_are_right_without_numbas_compiler(tmp_path):
    scene = np.full((40, 44), 20.0)
    scene[10:25, 12:30] = 300
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1.5))
    np.save(tmp_path / "counts.npy", counts)
    script = """
        import os
        os.environ["NUMBA_DISABLE_JIT"] = "1"
        import numpy as np, fastdeblur as fd
        np.save("image", fd.deblur(np.load("counts.npy"), "gaussian:1.5", gain=1, offset=0).image)
        assert not fd.kernels.simd.AVAILABLE
        """
    apart = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], cwd=tmp_path, env=apart, check=True)
    expected = fd.deblur(counts, "gaussian:1.5", gain=1, offset=0).image
    assert distance(np.load(tmp_path / "image.npy"), expected) < 1e-4
