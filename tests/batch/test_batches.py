"""Jobs of many parts: each is stored as it finishes, a bad one is named, and the same command resumes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
import xarray
import zarr
from astropy.io import fits
from numpy.testing import assert_array_equal

import fastdeblur as fd
from fastdeblur import cli as commands
from fastdeblur.batch import run
from fastdeblur.cli import batch
from fastdeblur.files import atomic, numbered
from fastdeblur.kernels import host
from fastdeblur.model import memory
from fastdeblur.quiet import quietly

PSF = "gaussian:1.5"
WELLS = "plate/*_{well}_s{p}_w{c}*.TIF"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def noise(seed, side=48):
    return np.random.default_rng(seed).poisson(50, (side, side)).astype("u2")


@pytest.fixture
def wells(cli):
    """Three wells of two sites in two channels, named as MetaXpress does, with its thumbnails."""
    Path("plate").mkdir()
    for number, (well, site, channel) in enumerate(np.ndindex(3, 2, 2)):
        name = f"plate/run7_{('B02', 'B11', 'C02')[well]}_s{site + 1}_w{channel + 1}"
        tifffile.imwrite(f"{name}{str(uuid.UUID(int=number << 124)).upper()}.TIF", noise(number) + 5 * number)
        tifffile.imwrite(f"{name}_thumb{uuid.uuid4()}.TIF", noise(number, 8))


@pytest.fixture
def solves(monkeypatch):
    """The names of the images that are solved. A number put first stops the run after so many."""
    names = []
    solve = run.solve_or_tile

    def counted(image, *arguments):
        if names and names[0] == len(names) - 1:
            names.clear()
            raise KeyboardInterrupt
        names.append(image.name)
        return solve(image, *arguments)

    monkeypatch.setattr(run, "solve_or_tile", counted)
    return names


def pixels_in(pattern):
    return [
        np.asarray(image.data)
        for path in sorted(Path().glob(pattern))
        for image in fd.files.browse(path).values()
    ]


def test_a_tree_of_files_becomes_a_plate(wells):
    models = pytest.importorskip("ome_zarr_models.v05.hcs")
    result = fd.deblur_file(WELLS, PSF, "out.zarr")
    images = list(fd.files.browse("out.zarr").values())
    assert [image.name for image in images] == [
        f"{well}/{n}" for well in ("B/2", "B/11", "C/2") for n in (0, 1)
    ]
    assert_array_equal(np.asarray(images[0].data), result.image)
    levels = [np.asarray(image.data).mean((1, 2)) for image in images]
    assert np.abs(np.ravel(levels) - (50 + 5 * np.arange(12))).max() < 1
    plate = models.HCS.from_zarr(zarr.open_group("out.zarr", mode="r")).ome_attributes.plate
    assert (len(plate.rows), len(plate.columns), plate.wells[1].columnIndex) == (8, 12, 10)
    assert sorted(os.listdir()) == ["out.zarr", "plate"]


@pytest.mark.parametrize(
    ("name", "pattern", "axes"),
    [
        (
            "TimePoint_{0}/ZStep_{1}/x_{2}_s1_w1.TIF",
            "TimePoint_{t}/ZStep_{z}/*_{well}_s{p}_w{c}.TIF",
            "TZCYX",
        ),
        ("r02c0{3}f01p0{1}-ch1sk{0}fk1fl1.tiff", "{well}f{p}p{z}-ch{c}sk{t}fk1fl1.tiff", "TZCYX"),
        ("VID9_{2}_{1}_0{0}d00h30m.tif", "VID9_{well}_{p}_{t}.tif", "TYX"),
        ("2412/3{0}/0800/{2}-{1}-C1.tif", "{t}/{t}/{t}/{well}-{p}-C{c}.tif", "TCYX"),
    ],
)
def test_the_makers_trees(cli, name, pattern, axes):
    for time_point, second, well in np.ndindex(2, 2, 2):
        path = Path(name.format(time_point, second + 1, f"B{well + 2}", well + 2))
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, np.full((4, 4), 100 * well + 10 * time_point + second, "u2"))
    images = list(fd.files.browse(pattern).values())
    assert {image.axes for image in images} == {axes} and images[-1].name.startswith("B/3/")
    assert np.asarray(images[-1].data)[-1].max() == 111


@pytest.mark.parametrize("output", ["out.zarr", "out.ome.tif", "out.fits", "out.npy"])
def test_the_same_command_resumes(wells, solves, output):
    call = {"image": WELLS, "psf": PSF, "save_flaws": "flaws.tif", "save_errors": True}
    fd.deblur_file(output=f"whole/{output}", **call | {"save_flaws": None})
    solves[:] = [4]
    with pytest.raises(KeyboardInterrupt):
        fd.deblur_file(output=output, **call)
    assert len(list(Path().glob("flaws*"))) == 4
    result = fd.deblur_file(output=output, **call)
    assert solves == ["C/2/0", "C/2/1"] and result.converged and result.image.shape == (2, 48, 48)
    ending = output.partition(".")[2]
    resumed, whole = (pixels_in(f"{folder}out*.{ending}") for folder in ("", "whole/"))
    assert len(resumed) >= 6 and len(list(Path().glob("flaws*"))) == 6
    assert_array_equal(resumed, whole)
    assert not list(Path().glob("*.part*"))
    solves.clear()
    assert_array_equal(fd.deblur_file(output=output, **call).image, fd.files.read(output).data)
    assert not solves
    with pytest.raises(FileExistsError):
        fd.deblur_file(output=output, **call | {"psf": "gaussian:2"})


def test_parts_of_other_settings_or_changed_inputs_are_done_again(wells, solves):
    for weight, touched in ((0.02, False), (0.01, True)):
        solves[:] = [2]
        with pytest.raises(KeyboardInterrupt):
            fd.deblur_file(WELLS, PSF, f"{weight}.zarr", prior="adaptive", weight=weight)
        if touched:
            os.utime(min(Path("plate").iterdir()), (time.time() - 9000,) * 2)
        fd.deblur_file(WELLS, PSF, f"{weight}.zarr", prior="adaptive", weight=0.01)
        assert len(solves) == (5 if touched else 6)


def test_a_folder_resumes_and_keeps_what_is_not_its_own(cli):
    Path("in").mkdir()
    for name in "abc":
        tifffile.imwrite(f"in/{name}.tif", noise(0))
    assert cli("run", "in/a.tif", "--psf", PSF, "-o", "out/")[0] == 0
    assert cli("run", "in/b.tif", "--psf", "gaussian:2", "-o", "out/")[0] == 0
    status, out, _ = cli("run", "in", "--psf", PSF, "-o", "out/", "--json")
    lines = list(map(json.loads, out.splitlines()))
    assert status == 1 and lines[0]["skipped"] and "exists" in lines[1]["error"] and lines[2]["converged"]


@pytest.mark.parametrize("output", ["out.zarr", "out.ome.tif"])
def test_bad_parts_are_named_and_the_rest_are_written(cli, wells, output):
    own = sorted(path for path in Path("plate").iterdir() if "thumb" not in path.name)
    own[0].unlink()
    own[7].write_bytes(own[7].read_bytes()[:300])
    status, out, said = cli("run", WELLS, "--psf", PSF, "-o", output, "--json")
    assert status == 1 and list(json.loads(out)["failed"]) == ["0 (B/2/0)", "3 (B/11/1)"]
    assert "is missing" in said and own[7].name in said
    assert [image.name for image in fd.files.browse(output).values()] == ["B/2/1", "B/11/0", "C/2/0", "C/2/1"]


@pytest.mark.parametrize("flags", [[], ["--skip-existing"]])
@pytest.mark.parametrize("output", ["out.zarr", "out.ome.tif", "out.fits"])
def test_a_mended_part_is_added(cli, wells, solves, output, flags):
    bad = sorted(path for path in Path("plate").iterdir() if "thumb" not in path.name)[4]
    sound = bad.read_bytes()
    bad.write_bytes(b"junk")
    command = ("run", WELLS, "--psf", PSF, "-o", output, *flags)
    assert [cli(*command)[0], cli(*command)[0]] == [1, 1]
    bad.write_bytes(sound)
    solves.clear()
    assert [cli(*command)[0], cli(*command)[0]] == [0, 0] and solves == ["B/11/0"]
    levels = [pixels.mean((1, 2)) for pixels in pixels_in(output)]
    assert np.abs(np.ravel(levels) - (50 + 5 * np.arange(12))).max() < 1
    assert sorted(os.listdir()) == [output, "plate"]


def test_a_part_is_not_known_by_its_place_in_the_list(cli, solves):
    for position in range(1, 5):
        tifffile.imwrite(f"pos{position}.tif", noise(position) + 100 * position)
    solves[:] = [2]
    with pytest.raises(KeyboardInterrupt):
        fd.deblur_file("pos{p}.tif", PSF, "out.ome.tif")
    os.remove("pos1.tif")
    fd.deblur_file("pos{p}.tif", PSF, "out.ome.tif")
    held = {one.name: round(np.mean(one.data) - 50, -1) for one in fd.files.browse("out.ome.tif").values()}
    assert held == {"2": 200, "3": 300, "4": 400} and solves == ["3", "4"]


def test_an_input_that_was_replaced_by_an_older_file_is_not_taken_as_done(cli):
    tifffile.imwrite("older.tif", noise(1, 56))
    tifffile.imwrite("in.tif", noise(0))
    command = ("run", "in.tif", "--psf", PSF, "-o", "out.tif", "--report")
    assert [cli(*command)[0], cli(*command)[0]] == [0, 0]
    os.replace("older.tif", "in.tif")
    status, _, said = cli(*command)
    assert status == 1 and "out.tif exists" in said


@pytest.mark.parametrize("kind", [da.from_array, xarray.DataArray])
def test_a_map_is_known_by_its_values_and_not_by_how_it_prints(cli, kind):
    tifffile.imwrite("in.tif", noise(0))
    level = np.ones((48, 48))
    for _ in range(2):
        fd.deblur_file("in.tif", PSF, "out.tif", background=kind(level.copy()))
    level[24, 24] = 9
    with pytest.raises(FileExistsError):
        fd.deblur_file("in.tif", PSF, "out.tif", background=kind(level))


def test_a_stack_is_known_by_all_its_frames(cli, pair):
    for name in "abc":
        tifffile.imwrite(f"{name}.tif", np.random.default_rng(ord(name)).poisson(pair[0]).astype("u2"))
    command = ("combine", "--psf", PSF, "-o", "out.tif", "a.tif", "b.tif")
    assert [cli(*command, *more)[0] for more in ([], [], ["c.tif"], ["--best", "0.9"])] == [0, 0, 1, 1]


def test_one_run_at_a_time_owns_an_output(cli):
    tifffile.imwrite("in.tif", noise(0))
    with atomic.owned(Path("out.tif")):
        command = [sys.executable, "-m", "fastdeblur", "run", "in.tif", "--psf", PSF, "-o", "out.tif"]
        other = subprocess.run(command, capture_output=True, text=True)
    assert other.returncode == 1 and "another run is writing" in other.stderr and os.listdir() == ["in.tif"]


def test_a_lock_that_a_killed_run_left_goes_when_the_job_is_repeated(cli):
    tifffile.imwrite("in.tif", noise(0))
    fd.deblur_file("in.tif", PSF, "out.tif")
    atomic._lock_of(Path("out.tif")).touch()
    fd.deblur_file("in.tif", PSF, "out.tif")
    assert sorted(os.listdir()) == ["in.tif", "out.tif"]


def test_the_parts_that_another_release_left_are_not_touched(wells):
    Path("out.ome.tif.parts/0").mkdir(parents=True)
    with pytest.raises(ValueError, match="not begun by this release"):
        fd.deblur_file(WELLS, PSF, "out.ome.tif")
    assert os.listdir("out.ome.tif.parts") == ["0"]


def test_a_batch_keeps_a_users_file_that_has_a_side_files_name(cli):
    for folder in ("in", "out"):
        Path(folder).mkdir()
    for name in ("in/a.tif", "in/b.tif", "out/a.tif.flaws.tif"):
        tifffile.imwrite(name, noise(0))
    assert cli("run", "in", "--psf", PSF, "-o", "out/", "--save-flaws")[0] == 1
    assert_array_equal(tifffile.imread("out/a.tif.flaws.tif"), noise(0))


def test_a_record_names_no_folder_of_an_absolute_path(tmp_path, blur):
    (folder := tmp_path / "donor-4711").mkdir()
    for name, values in {"a": noise(0), "psf": blur, "flat": np.ones((48, 48))}.items():
        np.save(folder / name, values)
    fd.deblur_file(
        folder / "a.npy", folder / "psf.npy", tmp_path / "out.tif", flat=[folder / "flat.npy"], offset=0
    )
    made = fd.files.read(tmp_path / "out.tif").record
    assert "donor" not in str(made) and (made["input"], made["settings"]["flat"]) == ("a.npy", ["flat.npy"])


def test_a_signal_inside_the_compiler_is_sent_again(monkeypatch):
    again = threading.Event()
    monkeypatch.setattr(signal, "raise_signal", lambda number: again.set())
    inside = eval("lambda: sys._getframe()", {"__name__": "llvmlite.binding", "sys": sys})()
    commands._stop(signal.SIGTERM, inside)
    assert again.wait(60)
    with pytest.raises(SystemExit, match="143"):
        commands._stop(signal.SIGTERM, sys._getframe())


def test_a_well_that_was_never_acquired_is_passed_over(wells):
    fd.deblur_file(WELLS, PSF, "in.zarr")
    shutil.rmtree("in.zarr/B/11")
    zarr.open_array("in.zarr/C/2/1/0")[...] = np.nan
    with pytest.raises(ValueError, match=r"1 of its images failed.*C/2/1.*no usable pixel"):
        fd.deblur_file("in.zarr", PSF, "out.zarr")
    images = list(fd.files.browse("out.zarr").values())
    assert len(images) == 3 and "never acquired: B/11" in str(images[0].record["result"]["notes"])


def test_a_killed_runs_draft_goes_when_the_output_is_made(tmp_path):
    draft = atomic.drafted(tmp_path / "out.npy", overwrite=False)
    draft.__enter__().write_bytes(b"half")
    fd.files.write(tmp_path / "out.npy", fd.files.Image(noise(0), "YX"))
    assert os.listdir(tmp_path) == ["out.npy"]


def test_skipping_looks_at_each_file_a_few_times(cli, monkeypatch):
    for number in range(100):
        np.save(f"site{number}.npy", np.ones((8, 8)))
        Path(f"out-{number}.npy" if number else "out.npy").touch()
    calls = []
    stat = os.stat
    monkeypatch.setattr(os, "stat", lambda *given, **more: calls.append(1) or stat(*given, **more))
    assert fd.deblur_file("site{p}.npy", PSF, "out.npy", skip_existing=True) is None
    assert len(calls) < 30 * 100


@posix
@pytest.mark.parametrize("victim", ["terminated", "killed", "worker", "worker terminated"])
def test_no_worker_outlives_a_run_and_none_fails_it(tmp_path, victim):
    (tmp_path / "in").mkdir()
    for number in range(24):
        tifffile.imwrite(tmp_path / f"in/{chr(97 + number)}.tif", noise(number, 200))
    command = [sys.executable, "-m", "fastdeblur", "run", "in", "--psf", PSF, "--threads", "2", "-o", "out/"]
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE)
    while not list(tmp_path.glob("out/*.tif")) and process.poll() is None:
        time.sleep(0.005)
    workers = psutil.Process(process.pid).children()
    if victim.startswith("worker"):
        busiest = max(workers, key=lambda worker: worker.memory_info().rss)
        busiest.send_signal(signal.SIGKILL if victim == "worker" else signal.SIGTERM)
    else:
        process.send_signal(signal.SIGTERM if victim == "terminated" else signal.SIGKILL)
    process.communicate(timeout=120)  # It returns only once no worker holds the pipe.
    assert len(workers) >= 2 and process.returncode == {"terminated": 143, "killed": -9}.get(victim, 0)
    if not victim.startswith("worker"):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert sorted(os.listdir(tmp_path / "out")) == sorted(os.listdir(tmp_path / "in"))


def test_windows_is_never_asked_for_too_many_workers(tif, monkeypatch):
    monkeypatch.setattr(batch, "available_bytes", lambda: 1e12)
    assert batch.workers_for([tif] * 1000, {"threads": 128}) == 61


def test_the_files_of_one_ome_image_are_restored_once(cli):
    Path("in").mkdir()
    ids = [f"urn:uuid:{uuid.uuid4()}" for _ in range(3)]
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="z{z}.ome.tif">{ids[z]}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="48" SizeY="48" SizeZ="3" SizeC="1" SizeT="1"'
    for z in range(3):
        schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        start = f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{ids[z]}">'
        xml = f'{start}<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(f"in/z{z}.ome.tif", noise(z), description=xml, metadata=None)
    assert cli("run", "in", "--psf", PSF, "-o", "out/")[0] == 0
    assert [pixels.shape for pixels in pixels_in("out/*")] == [(3, 48, 48)]


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ([f"x_{row}0{n}_w{c}" for row in "AB" for n in (1, 2) for c in (1, 2)], "x_{well}_w{c}"),
        ([f"x_B0{n}_s{s}" for n in (1, 2) for s in (1, 2)], "x_{well}_s{p}"),
        ([f"V_B{n}_{s}_0{d}d00h00m" for n in (1, 2) for s in (1, 2) for d in (0, 1)], "V_{well}_{p}_{t}"),
        ([f"img_{t}ms" for t in (0, 1003, 2001)], "img_{t}ms"),
        (["z1", "z2", "z4"], None),
        (["z1", "z2", "z3", "dark"], None),
        ([f"a{n}_b{m}" for n in (1, 2) for m in (1, 2)], None),
    ],
)
def test_a_pattern_is_suggested_only_if_it_takes_every_file(tmp_path, names, pattern):
    paths = [tmp_path / f"{name}.tif" for name in names]
    for path in paths:
        path.touch()
    assert numbered.pattern_of(paths) == (pattern and str(tmp_path / f"{pattern}.tif"))


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": 4e9, "memory.current": 3.9e9, "memory.stat": "anon 1\ninactive_file 400000000"},
        {
            "memory.limit_in_bytes": 4e9,
            "memory.usage_in_bytes": 3.9e9,
            "memory.stat": "inactive_file 0\ntotal_inactive_file 400000000",
        },
    ],
)
def test_memory_is_what_the_whole_job_has_left(tmp_path, monkeypatch, files):
    for name, value in files.items():
        (tmp_path / name).write_text(value if isinstance(value, str) else str(int(value)))
    monkeypatch.setattr(host, "cgroups", lambda controller: [tmp_path])
    assert memory.available_bytes() == 5e8


@pytest.mark.parametrize("anywhere_writable", [True, False])
def test_compiled_code_is_read_where_it_cannot_be_written(tmp_path, anywhere_writable):
    shutil.copytree(
        Path(fd.__file__).parent, tmp_path / "fastdeblur", ignore=shutil.ignore_patterns("__pycache__")
    )
    job = "import logging, numpy as np, fastdeblur as fd; logging.basicConfig(level='INFO')\n"
    job += "fd.kernels.gradient(np.eye(4), np.empty((2, 4, 4)), threads=1)"
    # Permissions do not bind the superuser, so the two ways in which they are tested are made to fail.
    locked = "fastdeblur" if anywhere_writable else ""
    read_only = f"""
import os, tempfile
def refuse(dir, own=tempfile.TemporaryFile):
    if {locked!r} in dir.split(os.sep)[-3]:
        raise PermissionError
    return own(dir=dir)
tempfile.TemporaryFile = refuse
os.access = lambda *_: False
"""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    said = [
        subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        for code in (job, read_only + job)
    ]
    assert [b"compiling" in one.stderr for one in said] == [True, False]


def test_silence_is_for_one_thread_and_leaves_the_filters_as_they_were(tmp_path):
    fits.writeto(tmp_path / "in.fits", noise(0))
    fd.deblur_file(tmp_path / "in.fits", PSF, tmp_path / "first.fits")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: fd.deblur_file(tmp_path / "in.fits", PSF, tmp_path / f"{n}.fits"), range(16)))
        assert warnings.filters == before
        with pytest.warns(UserWarning) as seen, quietly(fatal="grave"):
            warnings.warn("own", stacklevel=1)
            pool.submit(warnings.warn, "another's").result()
            with pytest.raises(UserWarning):
                warnings.warn("a grave one", stacklevel=1)
    assert [str(one.message) for one in seen] == ["another's"]
