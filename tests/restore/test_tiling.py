import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from distributed import Client, LocalCluster
from naive import distance, psnr, validator
from numpy.testing import assert_array_equal

import fastdeblur as fd
from fastdeblur.files import Image, formats, read, write
from fastdeblur.model import memory
from fastdeblur.simulation import cells

SLOW = {"weight": 0.01, "tol": 0, "max_iter": 300, "memory": "10MB"}


@pytest.fixture(scope="module")
def mosaic(blur):
    """With bright points on the seams of 128-pixel tiles."""
    scene = 200 * cells(384)
    scene[128::128, 32::32] = scene[32::32, 127:-1:128] = 3000
    return fd.simulate(scene, blur)


@pytest.fixture
def big(tmp_path, mosaic):
    write(tmp_path / "in.tif", Image(mosaic[1], "YX", {"Y": 0.1, "X": 0.1}))
    return tmp_path / "in.tif"


def finished_tiles(output, least):
    deadline = time.monotonic() + 200
    while len(done := list(Path(f"{output}.partial/done").glob("*.json"))) < least:
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return done


@pytest.mark.parametrize("options", [{}, {"weight": 0.01}, {"weight": 0.01, "boundary": "periodic"}])
def test_tiles_match_the_whole_and_show_no_seam(mosaic, blur, big, tmp_path, options):
    truth, counts = mosaic
    whole, lazy = fd.deblur(counts, blur, **options), fd.deblur(da.from_array(counts, 128), blur, **options)
    on_disk = fd.deblur_file(big, blur, tmp_path / "out.tif", memory="14MB", **options)
    assert (
        lazy.image.numblocks == (3, 3) and lazy.weight == on_disk.weight == whole.weight and on_disk.converged
    )
    for tiled in (np.asarray(on_disk.image), lazy.image.compute()):
        assert abs(psnr(truth, tiled) - psnr(truth, whole.image)) < 0.1
    steps = np.diff(lazy.image.compute() - whole.image, axis=0)[127::128]
    assert np.median(np.abs(steps)) < 0.02 * np.median(np.sqrt(counts))


def test_volumes_channels_and_maps_in_tiles(rng, tmp_path):
    psf = fd.psf.gaussian((1, 1, 1))
    truth, counts = fd.simulate(np.kron(rng.random((8, 8, 8)), np.ones((8, 8, 8))) ** 3, psf, peak=200)
    stack, mask = np.stack([counts, counts[::-1]], 1) + 3, rng.random(counts.shape) < 0.05
    options = {"weight": 0.02, "mask": mask, "background": np.full(counts.shape, 3.0), "channel_axis": 1}
    options |= {"tol": 0, "max_iter": 40}  # The same iterations everywhere, so only the halo is judged.
    whole = fd.deblur(stack, psf, **options).image
    write(tmp_path / "in.tif", Image(stack, "ZCYX"))
    fd.deblur_file(
        tmp_path / "in.tif", psf, tmp_path / "out.zarr", memory="45MB", report=tmp_path / "r.png", **options
    )
    lazy = fd.deblur(da.from_array(stack, 32), psf, **options).image
    for tiled in (read(tmp_path / "out.zarr").data.swapaxes(0, 1), lazy.compute()):
        assert abs(psnr(truth, tiled[:, 0]) - psnr(truth, whole[:, 0])) < 0.1
        # The outermost pixels depend on how far the grid was rounded up; the seams are all inside.
        assert distance(tiled[4:-4, :, 4:-4, 4:-4], whole[4:-4, :, 4:-4, 4:-4]) < 0.003


def test_nothing_is_computed_until_asked(blur):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        result = fd.deblur(da.ones((20000, 20000), chunks=10000), blur, weight=0.01)
    assert (
        result.image.shape == (20000, 20000) and max(result.image.chunksize) < 10000 and not result.converged
    )


def test_large_inputs_are_read_in_parts(tmp_path, rng):
    stack = rng.integers(0, 60000, (3, 70, 90)).astype("u2")
    tifffile.imwrite(tmp_path / "raw.tif", stack, photometric="minisblack", byteorder=">")
    tifffile.imwrite(tmp_path / "zip.tif", stack, photometric="minisblack", tile=(32, 32), compression="zlib")
    fits.writeto(tmp_path / "scaled.fits", stack)
    fits.CompImageHDU(stack).writeto(tmp_path / "rice.fits")
    np.save(tmp_path / "a.npy", stack)
    for path in tmp_path.iterdir():
        lazy = formats.open_image(path).data
        assert not isinstance(lazy, np.ndarray)
        assert_array_equal(lazy[1, 10:50, 33:], stack[1, 10:50, 33:], path.name)


@pytest.mark.parametrize("budget", [None, "10MB"])
def test_ome_zarr_is_valid(tmp_path, mosaic, blur, budget):
    image = Image(np.array([mosaic[1]] * 2), "CYX", {"Y": 0.1, "X": 0.2}, channels=("a", "b"))
    write(tmp_path / "in.zarr", image)
    fd.deblur_file(tmp_path / "in.zarr", blur, tmp_path / "out.ome.zarr", weight=0.01, memory=budget)
    for name in ("in.zarr", "out.ome.zarr"):
        models = validator("ome_zarr_models.v05.image")
        ome = models.Image.from_zarr(zarr.open_group(tmp_path / name, mode="r")).attributes.ome
        assert ome.multiscales[0].datasets[0].coordinateTransformations[0].scale == [1, 0.1, 0.2]
        assert read(tmp_path / name).channels == ("a", "b")


def test_a_job_that_does_not_fit_is_tiled_unasked(cli, big, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 15 * 10**6)
    status, _, messages = cli("run", big, "--psf", "gaussian:1.5", "--weight", 0.01, "-o", "out.fits")
    assert status == 0 and "runs in tiles" in messages
    assert sorted(path.name for path in Path().iterdir()) == ["in.tif", "out.fits"]


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_killed_run_resumes(cli, big, name):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in SLOW.items()]
    command = ["run", str(big), "--psf", "gaussian:1.5", *flags, "-o", name]
    with subprocess.Popen([sys.executable, "-m", "fastdeblur", *command]) as child:
        try:
            done = {path: path.stat().st_mtime_ns for path in finished_tiles(name, 2)}
        finally:
            child.kill()
    assert not Path(name).exists()
    with pytest.raises(ValueError, match="not a finished"):
        read(f"{name}.partial/store")
    status, _, messages = cli(*command, "--weight", 0.02)
    assert status == 1 and "other settings (weight)" in messages
    assert all(path.stat().st_mtime_ns == then for path, then in done.items())
    tiles = len(list(Path(f"{name}.partial/done").glob("*.json")))
    status, text, messages = cli(*command, "--json")
    assert (
        status == 0
        and f"resuming with {int(messages.split(' tiles of')[0].split()[-1]) - tiles} left" in messages
    )
    assert json.loads(text)["iterations"] == 300 and not Path(f"{name}.partial").exists()
    assert_array_equal(read(name).data, fd.deblur_file(big, "gaussian:1.5", "calm.tif", **SLOW).image)


@pytest.mark.parametrize("run", [{"version": 1}, {"version": 2, "identity": {"version": "0.2.0"}}])
def test_a_run_begun_by_an_older_release_is_declined_and_kept(cli, big, run):
    Path("out.tif.partial").mkdir()
    (begun := Path("out.tif.partial/run.json")).write_text(
        json.dumps({"format": "fastdeblur-checkpoint", **run})
    )
    status, _, messages = cli("run", big, "--psf", "gaussian:1.5", "-o", "out.tif")
    assert status == 1 and "another release" in messages and begun.exists()


@pytest.fixture
def cluster():
    """A client, and two workers that nothing restarts."""
    local = LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local, set_as_default=False) as client:
        script = "import wine; from distributed.cli.dask_worker import main; main()"
        command = [sys.executable, "-c", script, local.scheduler_address, "--no-nanny", "--nthreads=1"]
        workers = [
            subprocess.Popen([*command, "--no-dashboard"], cwd=Path(__file__).parents[1]) for _ in "ab"
        ]
        try:
            client.wait_for_workers(2, timeout=100)
            yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_cluster_that_loses_a_worker(cluster, big, tmp_path, mosaic, blur):
    calm = fd.deblur_file(big, blur, tmp_path / "calm.tif", threads=1, **SLOW).image
    (client, workers), output = cluster, tmp_path / "out.zarr"
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(fd.deblur_file, big, blur, output, scheduler=client.scheduler.address, **SLOW)
        finished_tiles(output, 2)
        assert not run.done()
        workers[0].kill()
        assert_array_equal(run.result(200).image, calm)
    lazy = fd.deblur(da.from_array(mosaic[1], 128), blur, weight=0.01).image
    assert_array_equal(client.compute(lazy).result(200), lazy.compute(scheduler="threads"))
