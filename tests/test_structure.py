"""The layout that docs/development.md describes, and its three ways to extend the package."""

import ast
import graphlib
import re
import sys
import types
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import fastdeblur as fd
from fastdeblur.engine import frames
from fastdeblur.files import formats
from fastdeblur.model import priors
from fastdeblur.psf import specs

PAGE = (Path(__file__).parents[1] / "docs/development.md").read_text("utf-8")


def example(name, monkeypatch):
    """The page's new file, as a module; and the line that registers it."""
    (block,) = re.findall(rf"```py\n# fastdeblur/{name}.py\n(.*?)```", PAGE, re.DOTALL)
    module = types.ModuleType(f"fastdeblur.{name.replace('/', '.')}")
    module.__package__ = module.__name__.rpartition(".")[0]
    exec(block, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    return module


def test_a_new_prior(monkeypatch, pair, blur):
    monkeypatch.setitem(frames.SOLVERS, "early", example("solvers/early", monkeypatch).solve)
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


def imports():
    """For each module of the package, those that it imports: at the top, late, for types, or by name."""
    package = Path(fd.__file__).parent
    paths = {path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")}
    paths |= {("kernels", path.stem): path for path in Path(fd.kernels.__file__).parent.glob("*.py")}
    graph = {parts[:-1] if parts[-1] == "__init__" else parts: set() for parts in paths}
    for parts, path in paths.items():
        found = graph[parts[:-1] if parts[-1] == "__init__" else parts]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                home = parts[: -node.level] + tuple(filter(None, (node.module or "").split(".")))
                names = (alias.name for alias in node.names if alias.name != "__version__")
                found |= {(*home, name) if (*home, name) in graph else home for name in names}
            elif isinstance(node, ast.Import | ast.ImportFrom) and "fastdeblur" in ast.unparse(node):
                found.add(())
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "import_module":
                assert parts in (("__init__",), ("files", "formats")), (
                    "an import that this test cannot follow"
                )
    graph["files", "formats"] |= {("files", *name.split(".")) for name in formats.FORMATS}
    return graph


def test_no_imports_form_a_cycle():
    graphlib.TopologicalSorter(imports()).prepare()


def test_imports_point_down_the_table():
    table = PAGE.partition("| where | job |")[2].partition("\n\n")[0]
    rows = [re.findall(r"`(\w+)(?:/|\.py)`", row.split("|")[1]) for row in table.splitlines()[2:]]
    level = {(name,): number for number, row in enumerate(rows) for name in row}
    level[()], level["__main__",] = level["api",], -1
    for module, targets in imports().items():
        for target in (target for target in targets if target[:1] != module[:1]):
            assert level[target[:1]] > level[module[:1]] or not module, (module, target)
