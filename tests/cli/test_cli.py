import inspect
import json
import re
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
import tqdm
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image as Pillow

import fastdeblur as fd
from fastdeblur.cli.builds import ahead
from fastdeblur.files import read
from fastdeblur.kernels import blocks, cache, em, misfit, network, poisson, smooth, spots, threads

ROOT = Path(__file__).parents[2]


def test_help_has_every_option_of_deblur(cli):
    text = cli("run", "--help")[1]
    for name in inspect.signature(fd.deblur).parameters.keys() - {"image", "callback", "errors"}:
        assert f"--{name.replace('_', '-')}" in text
    assert fd.__version__ in cli("--version")[1]


def test_demo(cli):
    for name in ("fastdeblur-demo.png", "fastdeblur-demo-2.png"):
        status, text, _ = cli("demo")
        before, after = map(float, re.findall(r"([\d.]+) dB", text))
        assert status == 0 and after > before + 3 and Pillow.open(name).width > 700


def test_run_is_deblur(cli, tif, pair, blur):
    np.save("mask.npy", mask := pair[1] > 150)
    options = ("--weight", 0.02, "--mask", "mask.npy", "--background", 2, "--boundary", "periodic")
    assert cli("run", tif, "--psf", "gaussian:1.5", "-o", "out.tif", "--quiet", *options) == (0, "", "")
    expected = fd.deblur(pair[1], blur, weight=0.02, mask=mask, background=2, boundary="periodic")
    assert_array_equal(read("out.tif").data, expected.image)


def test_a_bad_file_does_not_stop_a_batch(cli, tif):
    Path("bad\x9b.tif").write_text("not an image")
    shutil.copy(tif, "last.tif")
    np.save("psf.npy", fd.psf.gaussian(1.5))
    status, text, messages = cli("run", ".", "--psf", "psf.npy", "-o", "out", "--json", "--progress")
    lines = [json.loads(line) for line in text.splitlines()]
    assert status == 1 and [line["ok"] for line in lines] == [False, True, True]
    assert lines[1]["converged"] and "iterations" in messages and "bad\\x9b.tif" in messages
    assert sorted(path.name for path in Path("out").iterdir()) == ["in.tif", "last.tif"]


@pytest.mark.parametrize(
    ("mistake", "status"),
    [
        *(
            (f"--psf {spec}", 2)
            for spec in ("nothing", "gaussian", "gaussian:x", "gaussian:-1", "moffat:z=1", "beads:no.tif")
        ),
        *(
            (f"--psf {spec}", 1)
            for spec in ("widefield", "gaussian:1,1,1", "stars:size=200", "box:3 --psf box:5")
        ),
        *(
            (option, 2)
            for option in ("--weight -1", "--weight big", "--prior none", "--bounds 3", "--memory lots")
        ),
        *(
            (option, 2)
            for option in (
                "--step 3",
                "--threads 0",
                "--mask no.tif",
                "-o out.bmp",
                "--report in.tif",
                "--spacing 0",
            )
        ),
        *((option, 1) for option in ("--axes ZYX", "--channel-axis 5", "--gain 1,2", "-o in.tif/out.tif")),
        ("--method plad --step 1e6", 1),
    ],
)
def test_mistakes_end_in_a_message(cli, tif, mistake, status):
    found, _, messages = cli(
        "run", tif, "-o", "out.tif", *["--psf", "gaussian:1"] * ("--psf" not in mistake), *mistake.split()
    )
    assert found == status and "rror: " in messages
    assert list(Path().iterdir()) == [Path("in.tif")]


def test_psf_command(cli):
    assert cli("psf", "widefield:1.2,520,1.33", "--spacing", "0.3,0.1,0.1", "-o", "a.tif")[0] == 0
    assert_allclose(read("a.tif").data, fd.psf.widefield(1.2, 520, 1.33, (0.3, 0.1, 0.1)), 1e-5)
    assert read("a.tif").spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})
    np.savetxt("raw.txt", np.roll(fd.psf.gaussian(2, 41), 5, 0) + 0.01)
    assert cli("psf", "raw.txt", "--clean-psf", "-o", "b.fits")[0] == 0
    assert read("b.fits").data.max() == pytest.approx(fd.psf.gaussian(2).max(), rel=0.01)
    assert [cli("psf", spec, "-o", "a.tif")[0] for spec in ("airy", "airy:2", "stars")] == [2, 1, 1]


@pytest.mark.parametrize("shape", [(40,), (40, 50), (6, 30, 40)])
def test_report(cli, rng, shape):
    np.save("$a^$.npy", rng.poisson(30, shape))
    np.save("psf.npy", fd.psf.gaussian([1] * len(shape)))
    assert cli("run", "$a^$.npy", "--psf", "psf.npy", "-o", "b.npy", "--report")[0] == 0
    assert Pillow.open("b.npy.report.png").size == (2200, 1720 if len(shape) == 3 else 980)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c(tmp_path, tif):
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job starts out deaf.
    options = "--psf gaussian:1 --weight 0.01 --tol 0 --max-iter 100000000 --progress -o out.tif"
    command = [sys.executable, "-m", "fastdeblur", "run", tif, *options.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, preexec_fn=heed) as child:
        said = b""
        while not re.search(rb"[1-9]\d* iterations", said) and child.poll() is None:
            said += child.stderr.read1()
        child.send_signal(signal.SIGINT)
        assert b"Traceback" not in child.communicate(timeout=60)[1]
    assert child.returncode == 130 and list(tmp_path.iterdir()) == [tif]


def test_progress_covers_choices_frames_and_tiles(pair, blur, tif, tmp_path, monkeypatch):
    shown = []

    def update(bar, more):
        bar.n += more
        shown.append(bar.n)

    monkeypatch.setattr(tqdm.tqdm, "update", update)
    for call in (
        lambda: fd.deblur([pair[1]] * 3, blur, progress=True),
        lambda: fd.deblur(pair[1], blur, prior="smooth", progress=True),
        lambda: fd.deblur_file(tif, blur, tmp_path / "out.tif", memory="3MB", progress=True),
    ):
        shown.clear()
        call()
        assert shown[0] < 0.5 and shown[-1] > 0.99 and 0 <= min(np.diff(shown)) <= max(np.diff(shown)) < 0.5


def test_no_run_compiles_after_the_command(cli, tif):
    status, _, messages = cli("compile")
    assert status == 0 and "compiled code is in" in messages
    command = [sys.executable, "-m", "fastdeblur", "run", tif, "-o", "out.tif", "--overwrite"]
    for flags in (
        "moffat:3",
        "gaussian:1 --prior edges --dtype float64",
        "box:9 --method pidal --threads 1",
    ):
        done = subprocess.run([*command, "--psf", *flags.split()], capture_output=True, text=True)
        assert "wrote" in done.stderr and "compiling" not in done.stderr


def test_the_helper_builds_the_forms_that_a_run_uses(pair, blur):
    late = [
        build for one in (em.advance, em.ascend, poisson.residual) for build in (one.threaded, one.serial)
    ]
    late += [
        one.build
        for one in (network.mix, misfit.block_means, blocks.interpolate, smooth.rank, spots.lacking_light)
    ]
    for options in ({}, {"weight": 0.01}):
        fd.deblur(pair[1], blur, **options)
    builds = [len(build.signatures) for build in late]
    for build in (*ahead("adaptive"), *ahead("tv")):
        with threads.context():
            build()
    assert builds == [len(build.signatures) for build in late]


def test_import_loads_nothing_heavy():
    code = (
        "import sys, fastdeblur.cli; print({'numba', 'pyfftw', 'scipy', 'dask', 'astropy'} "
        "& set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_many_small_files_go_to_workers_and_come_out_as_they_would_alone(cli, tmp_path, pair):
    (tmp_path / "in").mkdir()
    for number in range(16):
        tifffile.imwrite(tmp_path / f"in/{number:02}.tif", (number + 1) * pair[1][number:].astype("u2"))
    (tmp_path / "in/07.tif").write_bytes(b"II*\0 cut short")
    status, out, said = cli("run", "in", "--psf", "gaussian:1.5", "-o", "out", "--json", "--threads", 2)
    assert status == 1 and [json.loads(line)["ok"] for line in out.splitlines()] == [
        n != 7 for n in range(16)
    ]
    assert said.index("[8/16]") < said.index("error: ") < said.index("[9/16]")
    alone = fd.deblur_file("in/11.tif", "gaussian:1.5", "alone.tif").image
    assert (tifffile.imread("out/11.tif") == alone).all()


def test_a_first_run_needs_no_helper(cli, monkeypatch):
    monkeypatch.setattr(cache, "is_cold", lambda: True)
    monkeypatch.setattr(threads, "available", lambda: 2)
    monkeypatch.setattr(sys, "executable", "no such program")
    assert cli("demo")[0] == 0
