"""A wheel holds all that the default needs, and runs outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import entry_points
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RUN = """
import fastdeblur as fd
from fastdeblur.simulation import cells

truth, counts = fd.simulate(cells(128), fd.psf.gaussian(1.5), peak=200)
result = fd.deblur(counts, "gaussian:1.5", threads=1)
assert fd.snr(truth, result.image) > fd.snr(truth, counts) + 1
print(fd.__file__)
"""


def test_the_default_runs_from_a_wheel(tmp_path):
    pytest.importorskip("build")
    source = tmp_path / "source"
    for folder in ("fastdeblur", "kernels"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", "kernels")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
        packed = set(wheel.namelist())
    wanted = {path.relative_to(source).as_posix() for path in (source / "fastdeblur").rglob("*.*")}
    assert wanted <= packed

    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", RUN], cwd=site, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.strip()).resolve().is_relative_to(site.resolve())


def test_a_freezer_is_told_where_the_hook_is():
    (point,) = (one for one in entry_points(group="pyinstaller40") if one.value.startswith("fastdeblur"))
    assert (Path(point.load()()[0]) / "hook-fastdeblur.py").exists()
