"""The manual's examples run as they are written, and its reference is that of today's docstrings."""

import doctest
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import fastdeblur as fd
from fastdeblur.cli import main

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT / "tools"))
import reference  # noqa: E402

BLOCKS = r"```(python|console)\n(.*?)```"
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if re.search(BLOCKS, path.read_text("utf-8"), re.S)
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "--samples", str(folder := tmp_path_factory.mktemp("samples"))])
    return folder


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_pages_examples_run(cli, tmp_path, samples, page):
    text, names = page.read_text("utf-8"), {}
    if "demo --samples" not in text:
        shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    for kind, block in re.findall(BLOCKS, text, re.S):
        if kind == "python":
            exec(block, names)
        for command in re.findall(r"^\$ fastdeblur (.*)", block.replace("\\\n", ""), re.MULTILINE):
            status, _, messages = cli(*shlex.split(command))
            assert status == 0 and "warning" not in messages, messages


@pytest.mark.parametrize(
    ("name", "thing"), list(reference.public()), ids=lambda one: one if isinstance(one, str) else ""
)
def test_each_function_has_an_example_that_holds(cli, name, thing):
    scene = np.kron(np.random.default_rng(0).random((12, 12)), np.ones((8, 8)))
    test = doctest.DocTestParser().get_doctest(
        thing.__doc__, {"np": np, "fd": fd, "scene": scene}, name, None, 0
    )
    assert test.examples or inspect.isclass(thing)
    doctest.DebugRunner().run(test)


def test_the_reference_is_up_to_date():
    assert (ROOT / "docs/api.md").read_text("utf-8") == reference.page(), "python tools/project.py reference"


def test_the_citation_is_of_this_release():
    assert f"version: {fd.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_every_code_is_in_the_manual():
    sources = "".join(path.read_text("utf-8") for path in Path(fd.__file__).parent.rglob("*.py"))
    codes = set(re.findall(r'(?:Finding|caution|noted)\(\s*(?:image,\s*)?"([a-z-]+)"', sources))
    listed = set(re.findall(r"`([a-z_-]+)`", (ROOT / "docs/messages.md").read_text("utf-8")))
    assert len(codes) > 40 and codes <= listed
