import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import wine  # noqa: F401
from scipy.ndimage import gaussian_filter

import fastdeblur as fd
from fastdeblur.cli import main


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("FASTDEBLUR_DATA", "unset"))
    if not (folder / "formats").is_dir():
        pytest.skip(
            "needs the sample data: set FASTDEBLUR_DATA to the folder with formats/, real/ and classic/"
        )
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def blur():
    return fd.psf.gaussian(1.5)


@pytest.fixture(scope="session")
def scene():
    """Patches, slopes and points on a dim floor, from 0.05 to 1."""
    random = np.random.default_rng(1)
    smooth = gaussian_filter(random.normal(size=(96, 112)), 5, mode="wrap")
    values = 0.05 + 0.4 * (smooth > 0.02) + 3 * np.abs(smooth)
    values[tuple(random.integers(8, 88, (2, 6)))] = 1
    return np.minimum(values, 1)


@pytest.fixture(scope="session")
def pair(scene, blur):
    """The truth and its counts, read-only."""
    truth, counts = fd.simulate(scene, blur, peak=200)
    truth.flags.writeable = counts.flags.writeable = False
    return truth, counts


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder. Returns its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        captured = capsys.readouterr()
        assert "unexpected" not in captured.err
        return stopped.value.code, captured.out, captured.err

    return run


@pytest.fixture
def tif(tmp_path, pair):
    """in.tif, in the folder of `cli`."""
    tifffile.imwrite(tmp_path / "in.tif", pair[1].astype("u2"))
    return tmp_path / "in.tif"
