"""fastdeblur inside other programs. What could abort or hang a host runs in a real subprocess."""

import os
import pickle
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import psutil
import pytest
from naive import distance
from numpy.testing import assert_array_equal

import fastdeblur as fd

PRELUDE = """
import os, numba, numpy as np, fastdeblur as fd
image = np.random.default_rng(0).poisson(40, (64, 70))
def solve(_=None):
    return fd.deblur(image, fd.psf.moffat(2.5), weight=0.05).image
def filter_twice():
    u, g = np.arange(12, dtype='f4').reshape(3, 4), np.empty((2, 3, 4), 'f4')
    return [float(np.abs(fd.kernels.gradient(u.astype(t), g.astype(t), threads=1)).sum()) for t in ORDER]
ORDER = sorted(['f4', 'f8'], reverse=os.getpid() % 2)
"""
SUMS = "[82.0, 82.0]"


def start(folder, body, **environment):
    script = folder / f"host{len(list(folder.glob('host*')))}.py"
    script.write_text(
        f"{PRELUDE}\nif __name__ == '__main__':\n{textwrap.indent(textwrap.dedent(body), '    ')}"
    )
    command = [sys.executable, script]
    return subprocess.Popen(
        command, env=os.environ | environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )


def finish(child):
    try:
        output = child.communicate(timeout=240)[0]
    finally:
        child.kill()
    assert child.returncode == 0, output
    return output.strip()


@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_many_threads(tmp_path, layer):
    body = """
        from concurrent.futures import ThreadPoolExecutor
        shared = fd.Deblurrer(image.shape, fd.psf.moffat(2.5), weight=0.05)
        with ThreadPoolExecutor(8) as pool:
            results = [*pool.map(solve, range(32)), *(r.image for r in pool.map(shared, [image] * 32))]
        print(all(np.array_equal(result, solve()) for result in results))
    """
    assert finish(start(tmp_path, body, NUMBA_THREADING_LAYER=layer)) == "True"


@pytest.mark.parametrize(
    ("method", "layer"), [("spawn", "default"), ("fork", "default"), ("fork", "workqueue")]
)
def test_worker_processes_after_the_parent_has_solved(tmp_path, method, layer):
    if method == "fork" and not hasattr(os, "fork"):
        pytest.skip("no fork here")
    body = f"""
        import multiprocessing, warnings
        warnings.simplefilter('ignore', DeprecationWarning)
        first = solve()
        with multiprocessing.get_context('{method}').Pool(2) as pool:
            results = pool.map_async(solve, range(4)).get(200)
        print(all(np.array_equal(result, first) for result in [*results, solve()]))
    """
    assert finish(start(tmp_path, body, NUMBA_THREADING_LAYER=layer)) == "True"


def test_the_hosts_settings_are_left_and_respected(tmp_path):
    body = """
        from fastdeblur.kernels import threads
        before = dict(os.environ)
        fd.deblur(image, fd.psf.moffat(2.5), weight=0.05, threads=2)
        assert dict(os.environ) == before and numba.get_num_threads() == 3
        if hasattr(os, 'sched_setaffinity'):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        else:
            numba.set_num_threads(1)
        print(threads.available())
    """
    assert finish(start(tmp_path, body, NUMBA_NUM_THREADS="3")) == "1"


def test_affinity_and_start_method_are_left_as_they_were(tmp_path):
    body = """
        import multiprocessing
        cores = getattr(os, 'sched_getaffinity', lambda _: None)
        before = cores(0)
        fd.deblur(image, fd.psf.moffat(2.5), weight=0.05, threads=2, progress=True)
        assert cores(0) == before
        multiprocessing.set_start_method('spawn')
    """
    finish(start(tmp_path, body, OMP_PROC_BIND="true"))


def test_a_batch_jobs_memory_limit_is_seen(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text(str(psutil.Process().memory_info().rss + 10**8))
    monkeypatch.setattr("fastdeblur.kernels.host.cgroups", lambda *_: [tmp_path / "job", tmp_path])
    with pytest.raises(MemoryError, match="work in tiles"):
        fd.deblur(np.ones((2000, 2000), "u1"), fd.psf.gaussian(1), weight=0.02)


def test_nowhere_to_write(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    for package, place in ((fd, "fastdeblur"), (fd.kernels, "fastdeblur/kernels")):
        left_out = shutil.ignore_patterns("__pycache__", "kernels")
        shutil.copytree(Path(package.__file__).parent, tmp_path / place, ignore=left_out)
    (blocker := tmp_path / "fastdeblur/kernels/__pycache__").touch()
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LOCALAPPDATA"), str(blocker / "no")
    )
    body = f"assert fd.kernels.__file__.startswith({str(tmp_path)!r}); print(filter_twice())"
    said, sums = finish(start(tmp_path, body, **nowhere)).splitlines()
    assert "is compiling" in said and sums == SUMS
    assert not list(tmp_path.rglob("*.kernel"))


def test_processes_fill_one_cache_and_survive_its_damage(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    body = "import logging; logging.basicConfig(level='INFO'); print(filter_twice())"
    assert all(finish(child).endswith(SUMS) for child in [start(tmp_path, body, **cache) for _ in range(3)])
    assert finish(start(tmp_path, body, **cache)) == SUMS
    first, second = (tmp_path / "cache").rglob("*.*l")
    first.write_bytes(first.read_bytes()[:1000])
    second.write_bytes(second.read_bytes().replace(b"\x48\x89", b"\x0f\x0b") + b"!")
    output = finish(start(tmp_path, body, **cache))
    assert output.count(":compiling") == 2 and output.count("later runs start at once") == 1
    assert output.endswith(SUMS)


def test_damaged_wisdom_in_the_host_does_no_harm(tmp_path):
    body = """
        import pyfftw
        pyfftw.FFTW(pyfftw.empty_aligned(80, 'c8'), pyfftw.empty_aligned(80, 'c8'))
        wisdom = pyfftw.export_wisdom()
        pyfftw.forget_wisdom()
        assert not any(pyfftw.import_wisdom([part[:len(part) // 2] + b'?' for part in wisdom]))
        print(float(solve().std()))
    """
    here = fd.deblur(np.random.default_rng(0).poisson(40, (64, 70)), fd.psf.moffat(2.5), weight=0.05).image
    assert float(finish(start(tmp_path, body))) == pytest.approx(here.std(), rel=1e-5)


def test_memory_stays_flat_over_a_thousand_calls(tmp_path):
    body = """
        import ctypes, psutil
        def in_use():
            if os.name != 'nt':
                return psutil.Process().memory_info().rss
            # Wine's heap keeps what was freed, so add up the blocks that are in use.
            entry, total, walk = (ctypes.c_size_t * 3)(), 0, ctypes.CDLL('ucrtbase')._heapwalk
            while walk(entry) == -2:
                total += entry[1] * (entry[2] & 1)
            return total
        random, sizes = np.random.default_rng(0), []
        for call in range(1100):
            frame = random.poisson(30, random.integers(16, 200, 2))
            boundary = ('open', 'periodic')[call % 2]
            fd.deblur(frame, fd.psf.moffat(2.5), weight=0.05, tol=0, max_iter=2, boundary=boundary)
            if not 100 <= call < 1000:
                sizes.append(in_use())
        assert min(sizes) > 10**7
        print(max(sizes[-100:]) - max(sizes[:100]))
    """
    assert int(finish(start(tmp_path, body))) < 15e6


def test_deblurrer_decides_once_and_pickles(pair, blur):
    counts, restore = pair[1], fd.Deblurrer(pair[1].shape, blur)
    restore(0 * counts)
    first, out = restore(counts), np.empty(counts.shape, "f4")
    assert_array_equal(first.image, fd.deblur(counts, blur).image)
    assert (
        pickle.loads(pickle.dumps(restore))(3 * counts).weight == restore(3 * counts).weight == first.weight
    )
    assert restore(counts, out=out).image is out
    assert_array_equal(out, first.image)
    for mistake in ({"image": counts[1:]}, {"image": counts, "out": out.astype(int)}):
        with pytest.raises(ValueError, match="shape"):
            restore(**mistake)


def test_warm_starts_get_nearer_in_the_same_iterations(scene, blur):
    frames, options = (
        [fd.simulate(scene, blur, peak=2e4, seed=n)[1] for n in (0, 1)],
        {"weight": 3e-4, "tol": 0},
    )
    warm = fd.Deblurrer(scene.shape, blur, warm_start=True, max_iter=40, **options)
    warm(frames[0])
    best, cold = (fd.deblur(frames[1], blur, max_iter=n, **options).image for n in (2000, 40))
    assert distance(warm(frames[1]).image, best) < 0.9 * distance(cold, best)


def test_frames_in_parallel_equal_frames_in_turn(rng, blur):
    stack = rng.poisson(30, (6, 160, 160))
    assert_array_equal(*(fd.deblur(stack, blur, weight=0.05, threads=n).image for n in (1, 2)))
