"""What earlier releases stored still opens, repeats and agrees. tools/fixtures.py made the files."""

import io
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from naive import distance
from numpy.testing import assert_array_equal

import fastdeblur as fd

RELEASES = sorted((Path(__file__).parents[1] / "released").iterdir())


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def kept(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "copy"))
    return pickle.loads(Path("kept.pickle").read_bytes())


def test_outputs_open_whole_and_their_records_repeat_them(kept):
    for name, (data, axes, spacing, record) in kept["files"].items():
        image = fd.files.read(name)
        assert_array_equal(image.data, data)
        assert (image.axes, image.record) == (axes, record) and image.spacing == pytest.approx(spacing)
        fd.deblur_file(record["input"], record["psf"], f"again-{name}", **record["settings"])
        again = fd.files.read(f"again-{name}")
        assert again.axes == axes and again.spacing == pytest.approx(spacing)
        assert distance(again.data.astype(float), data) < (0.01 if data.dtype.kind == "u" else 1e-3), name
        assert again.record["version"] == 1 and again.record["result"].keys() >= record["result"].keys()


def test_explicit_settings_keep_their_meaning(kept):
    for settings, old in kept["calls"]:
        new = fd.deblur(np.load("flat.npy"), fd.psf.gaussian(1.2), **settings)
        assert distance(new.image, old.image) < 1e-3, settings
        assert (new.prior, new.method, new.reason) == (old.prior, old.method, old.reason)
        assert (old.psf is None) == ("fitted" not in kept) and str(old.iterations) in old._repr_html_()


def test_a_stored_deblurrer_goes_on_with_its_choices(kept):
    for stored, old in kept["streams"]:
        new = pickle.loads(pickle.dumps(pickle.loads(stored)))(np.load("flat.npy"))
        assert (new.weight, new.prior, new.gain) == (old.weight, old.prior, old.gain)
        assert alike(new, old)


def alike(new, old):
    """The default's images may improve from one release to the next, and no others may change."""
    if old.prior == "adaptive":
        return new.image.sum() == pytest.approx(old.image.sum(), rel=0.1) and new.converged
    return distance(new.image, old.image) < 1e-3


def test_stored_psfs_and_results_are_whole(kept):
    for image, stored, old in kept.get("fitted", ()):
        new = pickle.loads(stored)(image)
        assert type(new.psf) is type(old.psf) and distance(np.asarray(new.psf), np.asarray(old.psf)) < 1e-3
        assert alike(new, old) and np.isfinite(old.residuals(image)).all()
        assert alike(fd.deblur(image, old.psf, refine=False), new) or old.prior != "adaptive"


def test_the_description_of_a_file_keeps_its_fields(cli, kept):
    if Path("info.json").exists():
        old, new = (
            json.loads(Path("info.json").read_text()),
            json.loads(cli("info", "stack.tif", "--json")[1]),
        )
        assert new["version"] == old["version"] and old["images"][0].items() <= new["images"][0].items()


def test_a_stored_image_can_be_written(kept):
    fd.files.write("again.tif", kept["image"])
    assert_array_equal(fd.files.read("again.tif").data, kept["image"].data)


def test_the_json_line_keeps_its_fields(cli, kept):
    old = json.loads(Path("line.json").read_text())
    words = "run flat.npy --psf gaussian:1.2 --weight 0.02 --json -o line.npy --overwrite"
    new = json.loads(cli(*words.split())[1])
    for was, now in [(old, new), *zip(old.get("images", ()), new["images"], strict=False)]:
        assert now.keys() >= was.keys()
        for key in was.keys() - {"seconds", "fit", "images"}:
            assert now[key] == was[key], key
        if "images" in old:  # Its last digits depend on the compiler.
            assert now["fit"] == pytest.approx(was["fit"], abs=1e-3)


def test_stored_stacks_and_series_are_whole(cli, kept):
    if "combined" not in kept:
        return
    frames = fd.files.read("frames.tif").data
    combined, series = kept["combined"], kept["series"]
    assert len(combined.exposures) == 4 and combined.stack.shape == combined.error.shape == frames.shape[1:]
    assert (
        np.isfinite(combined.residuals(combined.stack)).all() and np.isfinite(series.residuals(frames)).all()
    )
    assert series.error.shape == frames.shape and np.isfinite(series.significance(frames)).all()
    old = json.loads(Path("combine.json").read_text())
    new = json.loads(
        cli(*["combine", "frames.tif", "--psf", "gaussian:1.2", "--json", "-o", "again.fits"])[1]
    )
    assert new["version"] == old["version"] and new.keys() >= old.keys()
    assert fd.files.read("combined.fits").record.keys() <= fd.files.read("again.fits").record.keys()


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("fastdeblur"):
            assert module in ("fastdeblur", "fastdeblur.psf") and name in sys.modules[module].__all__
        return super().find_class(module, name)


def test_new_pickles_name_only_public_classes(kept):
    cases = [(np.load("flat.npy"), stored) for stored, _ in kept["streams"]]
    streams = [(case[0], pickle.loads(case[1])) for case in [*cases, *kept.get("fitted", ())]]
    flat = streams[0][0]
    options = {"dark": np.ones(flat.shape), "method": fd.IADMNDA(alpha=0.01), "weight": 0.02}
    for image, stream in [*streams, (flat, fd.Deblurrer(flat.shape, "gaussian:1.2", **options))]:
        result = stream(image)
        stored = pickle.dumps((stream, result, result.psf))
        again, copy, psf = PublicOnly(io.BytesIO(stored)).load()
        assert_array_equal(again(image).image, result.image)
        assert_array_equal(copy.residuals(image), result.residuals(image))
        assert (copy.history, copy.fit.flux, type(psf)) == (result.history, result.fit.flux, type(result.psf))


def test_a_pickle_from_a_later_release_is_refused(pair, blur):
    stream = fd.Deblurrer(pair[1].shape, blur)
    with pytest.raises(ValueError, match="later release"):
        stream.__setstate__(stream.__getstate__() | {"version": 6})
