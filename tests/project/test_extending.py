"""The three ways to extend the package that docs/development.md describes."""

import re
import sys
import types
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import fastdeblur as fd
from fastdeblur.files import formats
from fastdeblur.model import priors
from fastdeblur.psf import specs
from fastdeblur.solvers import backends

PAGE = (Path(__file__).parents[2] / "docs/development.md").read_text("utf-8")


def example(name, monkeypatch):
    """The page's new file, as a module; and the line that registers it."""
    (block,) = re.findall(rf"```py\n# fastdeblur/{name}.py\n(.*?)```", PAGE, re.DOTALL)
    module = types.ModuleType(f"fastdeblur.{name.replace('/', '.')}")
    module.__package__ = module.__name__.rpartition(".")[0]
    exec(block, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    return module


def test_a_new_prior(monkeypatch, pair, blur):
    early = example("solvers/early", monkeypatch)
    monkeypatch.setitem(backends.BACKENDS, "early", early.BACKEND)
    monkeypatch.setitem(priors.PRIORS, "early", priors.Prior("early", blends=False))
    result = fd.deblur(pair[1], blur, prior="early", max_iter=5)
    assert result.prior == "early" and fd.snr(pair[0], result.image) > fd.snr(*pair)


def test_a_new_format(monkeypatch, tmp_path, pair):
    example("files/npz", monkeypatch)
    monkeypatch.setitem(formats.FORMATS, "npz", formats.Format((), (".npz",)))
    np.savez(tmp_path / "in.npz", pair[1])
    result = fd.deblur_file(tmp_path / "in.npz", "gaussian:1.5", tmp_path / "out.tif")
    assert_allclose(result.image, fd.deblur(pair[1], "gaussian:1.5").image)


def test_a_new_psf_model(monkeypatch, pair):
    ring = example("psf/ring", monkeypatch).ring
    monkeypatch.setitem(specs.SHAPES, "ring", ring)
    assert_allclose(fd.deblur(pair[1], "ring:2", weight=0.02).psf, ring(2))
