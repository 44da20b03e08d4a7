"""A set-up is saved once, and then stands for the flags."""

import shutil
import tomllib
from pathlib import Path

import naive
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import fastdeblur as fd
from fastdeblur.files import Image, read, write

OPTICS = ("--psf", "confocal:na=1.4,wavelength=520,pinhole=0.8", "--spacing", "0.05")
BY_CHANNEL = """version = 1
[optics]
microscope = "widefield"
na = 1.4
[[channel]]
name = "DAPI"
wavelength = 460
gain = 1
[[channel]]
name = "Cy5"
wavelength = 670
gain = 1.1
"""


def two_channels(pair, names=(), **instrument):
    return Image(
        np.array([pair[1]] * 2), "CYX", {"Y": 0.06, "X": 0.06}, channels=names, instrument=instrument
    )


def test_it_stands_for_the_flags_wherever_it_is_moved(cli, tif, pair):
    Path("lab/it's dark").mkdir(parents=True)
    for n in range(2):
        tifffile.imwrite(f"lab/it's dark/{n}.tif", np.zeros(pair[1].shape, "u2"))
    flags = (*OPTICS, "--gain", "1.1", "--dark", "lab/it's dark")
    command = ("run", tif, *flags, "--save-setup", "lab/scope.toml", "-o", "first.tif")
    assert cli(*command)[0] == cli(*command)[0] == 0
    saved = tomllib.loads(Path("lab/scope.toml").read_text())
    assert saved["camera"] == {"gain": 1.1, "dark": "it's dark"} and saved["channel"] == [{"wavelength": 520}]
    shutil.move("lab", "elsewhere")
    status, _, said = cli("run", tif, "--setup", "elsewhere/scope.toml", "-o", "second.tif")
    assert status == 0 and "warning" not in said
    first = read("first.tif")
    assert_array_equal(read("second.tif").data, first.data)
    assert read("second.tif").spacing == first.spacing
    assert_array_equal(fd.deblur(read(tif).data, setup="elsewhere/scope.toml").image, first.data)
    assert_array_equal(
        fd.Deblurrer(pair[1].shape, setup="elsewhere/scope.toml")(read(tif).data).image, first.data
    )


def test_flags_overrule_it_and_an_edit_is_a_new_job(cli, tif):
    cli("run", tif, *OPTICS, "--gain", "1.1", "--save-setup", "scope.toml", "-o", "first.tif")
    cli(
        "run",
        tif,
        "--setup",
        "scope.toml",
        "--gain",
        "0.9",
        "--psf",
        "confocal:pinhole=2",
        "-o",
        "second.tif",
    )
    made = read("second.tif").record
    assert made["result"]["gain"] == 0.9
    assert {"na=1.4", "wavelength=520", "pinhole=2"} <= set(made["psf_used"][0]["spec"][9:].split(","))
    again = ("run", tif, "--setup", "scope.toml", "-o", "third.tif")
    assert cli(*again)[0] == cli(*again)[0] == 0
    Path("scope.toml").write_text(Path("scope.toml").read_text().replace("1.1", "1.25"))
    assert "exists" in cli(*again)[2]


@pytest.mark.parametrize("psf", ["gaussian:1.5", "psf.tif", "beads:beads.tif,size=15"])
def test_a_shape_or_a_measured_psf_is_kept(cli, tif, blur, psf):
    tifffile.imwrite("psf.tif", blur)
    beads = np.full((120, 120), 5.0)
    beads[20::25, 20::25] = 2e4
    tifffile.imwrite("beads.tif", fd.simulate(beads, blur)[1].astype("u2"))
    assert cli("run", tif, "--psf", psf, "--save-setup", "kept/scope.toml", "-o", "first.tif")[0] == 0
    result = fd.deblur_file(tif, "auto", "second.tif", setup="kept/scope.toml")
    assert_array_equal(result.image, read("first.tif").data)


def test_combine_saves_and_uses_one(cli, scene, blur):
    Path("night").mkdir()
    for n in range(3):
        tifffile.imwrite(
            f"night/{n}.tif", fd.simulate(np.roll(scene, n, 1), blur, peak=200, seed=n)[1].astype("u2")
        )
    assert (
        cli("combine", "night", *OPTICS, "--gain", "1", "--save-setup", "scope.toml", "-o", "first.tif")[0]
        == 0
    )
    assert cli("combine", "night", "--setup", "scope.toml", "-o", "second.tif")[0] == 0
    assert_array_equal(read("second.tif").data, read("first.tif").data)
    assert_array_equal(fd.combine("night", setup="scope.toml").image, read("first.tif").data)


def test_channels_are_matched_by_name_then_wavelength_then_order(tmp_path, pair):
    (path := tmp_path / "scope.toml").write_text(BY_CHANNEL, "utf-8-sig")
    assert fd.deblur(two_channels(pair), setup=path).gain == (1, 1.1)
    assert fd.deblur(two_channels(pair, ("cy5", "DAPI")), setup=path).gain == (1.1, 1)
    assert fd.deblur(two_channels(pair, wavelength=[665, 461]), setup=path).gain == (1.1, 1)
    assert fd.deblur(two_channels(pair).channel(1), setup=path).gain == 1.1
    with pytest.raises(ValueError, match="DAPI, Cy5, and none is known to be channel 0"):
        fd.deblur(pair[1], setup=path)


def test_a_files_own_optics_are_saved_by_channel(cli, pair):
    write("in.ome.tif", two_channels(pair, ("DAPI", "Cy5"), wavelength=[460, 670], na=1.4, index=1.515))
    assert cli("run", "in.ome.tif", "--save-setup", "scope.toml", "-o", "out.ome.tif")[0] == 0
    saved = tomllib.loads(Path("scope.toml").read_text())
    assert saved["optics"] == {"microscope": "widefield", "na": 1.4, "index": 1.515}
    assert saved["channel"] == [{"name": "DAPI", "wavelength": 460}, {"name": "Cy5", "wavelength": 670}]


def test_a_file_that_contradicts_it_is_named(cli, pair):
    Path("scope.toml").write_text(BY_CHANNEL.replace("na = 1.4", "na = 1.4\nspacing = [0.1, 0.1]"))
    write("other.ome.tif", two_channels(pair, na=1.2))
    said = cli("run", "other.ome.tif", "--setup", "scope.toml", "-o", "out.ome.tif")[2]
    assert "other.ome.tif says that na is 1.2, but 1.4 was taken from scope.toml" in said
    assert "the pixels of other.ome.tif are 0.06, 0.06" in said
    assert read("out.ome.tif").spacing == {"Y": 0.06, "X": 0.06}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wavelength = 460", "wavelenght = 460", "the nearest is 'wavelength'"),
        ("[optics]", "[optic]", "the nearest is 'optics'"),
        ("na = 1.4", "NA = 1.4", "the nearest is 'na'"),
        ("na = 1.4", "dark = 'a.tif'", r"belongs under \[camera\]"),
        ("na = 1.4", "na = 1,4", "line 4"),
        ("na = 1.4", "na = '1.4'", "na must be a number"),
        ("gain = 1.1", "gain = -1", "gain must be"),
        ("widefield", "wide", "must be one of widefield"),
        ("version = 1", "version = 2", "later release"),
        ("version = 1", "", "version = 1"),
    ],
)
def test_a_mistake_is_named(tmp_path, pair, old, new, message):
    (path := tmp_path / "scope.toml").write_text(BY_CHANNEL.replace(old, new))
    with pytest.raises(ValueError, match=f"scope.toml: .*{message}"):
        fd.deblur(two_channels(pair), setup=path)


@pytest.mark.parametrize(("na", "index"), [(1.4, 1.515), (0.75, 1), (1.2, None)])
def test_the_immersion_is_assumed_only_where_the_aperture_settles_it(pair, na, index):
    image = two_channels(pair, wavelength=[460, 670], na=na)
    if index is None:
        with pytest.raises(ValueError, match="needs index"):
            fd.deblur(image, "widefield")
        return
    result = fd.deblur(image)
    assert "optics-assumed" in naive.codes(result)
    assert_array_equal(result.image, fd.deblur(image, f"widefield:index={index}").image)
