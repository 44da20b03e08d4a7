"""Axes, places, pixel sizes and optics, as the programs that save files lay them out."""

import logging
import re

import forged
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import fastdeblur as fd
from fastdeblur.files import Image, read, write

FAST = {"hFastZ_enable": "true", "hStackManager_enable": "true", "hStackManager_framesPerSlice": 1}
SLOW = {"hFastZ_enable": "false", "hStackManager_enable": "true"}
FLYBACK = {"hStackManager_numFramesPerVolume": 3, "hStackManager_numFramesPerVolumeWithFlyback": 4}
OLD_FLYBACK = {"hFastZ_discardFlybackFrames": "true", "hFastZ_numDiscardFlybackFrames": 1}


@pytest.mark.parametrize(
    ("count", "settings", "axes", "pages"),
    [
        (4, {"hStackManager_numSlices": 1, "hStackManager_framesPerSlice": 1000}, "T", [0, 1, 2, 3]),
        (3, {"hStackManager_enable": "false"}, "T", [0, 1, 2]),
        (3, SLOW | {"hStackManager_framesPerSlice": 4, "hScan2D_logAverageFactor": 4}, "Z", [0, 1, 2]),
        (6, SLOW | {"hStackManager_framesPerSlice": 2}, "TZ", [[0, 2, 4], [1, 3, 5]]),
        (5, SLOW | {"hStackManager_framesPerSlice": 2}, "TZ", [[0, 2], [1, 3]]),
        (7, FAST, "TZ", [[0, 1, 2], [3, 4, 5]]),
        (7, FAST | FLYBACK, "TZ", [[0, 1, 2], [4, 5, 6]]),
        (8, FAST | OLD_FLYBACK, "TZ", [[0, 1, 2], [4, 5, 6]]),
        (8, FAST | {"first": 5}, "TZ", [[2, 3, 4], [5, 6, 7]]),
        (6, FAST | {"hChannels_channelSave": "[1;3]"}, "ZC", [[0, 1], [2, 3], [4, 5]]),
    ],
)
def test_scanimage_layouts(tmp_path, count, settings, axes, pages):
    usual = {"hChannels_channelSave": 1, "hStackManager_numSlices": 3, "hStackManager_stackZStepSize": -0.6}
    forged.scanimage(
        tmp_path / "in.tif", np.arange(count)[:, None, None] + np.zeros((6, 8)), **usual | settings
    )
    image = read(tmp_path / "in.tif")
    assert image.axes == f"{axes}YX" and image.data[..., 0, 0].tolist() == pages
    assert image.spacing == {"Y": 0.2, "X": 0.2} | ({"Z": 0.6} if "Z" in axes else {})


def test_each_position_of_micro_manager_keeps_its_place_and_times(cli):
    forged.micromanager("a_MMStack.ome.tif")
    fd.deblur_file("a_MMStack.ome.tif", "gaussian:1.5", "out.ome.tif")
    planes = re.findall(
        r'<Plane[^>]*DeltaT="([^"]+)"[^>]*PositionX="([^"]+)"', tifffile.tiffcomment("out.ome.tif")
    )
    assert sorted((float(time), float(x)) for time, x in planes) == [(1, 100), (2, 2100), (6, 100), (7, 2100)]


def test_metamorph_gives_its_calibration_and_optics(tmp_path):
    values = {
        "spatial-calibration-x": 0.34,
        "spatial-calibration-y": 0.34,
        "wavelength": 536,
        "_MagNA_": 0.75,
    }
    entries = "".join(f'<prop id="{name}" type="float" value="{value}"/>' for name, value in values.items())
    entries += '<prop id="spatial-calibration-state" type="bool" value="on"/>'
    entries += '<prop id="spatial-calibration-units" type="string" value="um"/>'
    entries += '<prop id="IXConfocal Module Disk" type="string" value="IN - 60 um pinhole"/>'
    xml = f"<MetaData><PlaneInfo>{entries}</PlaneInfo></MetaData>"
    tifffile.imwrite(
        tmp_path / "in.tif", np.ones((8, 8), "u2"), description=xml, software="MetaSeries", metadata=None
    )
    write(tmp_path / "out.tif", read(tmp_path / "in.tif"))
    image = read(tmp_path / "out.tif")
    assert image.spacing == {"Y": 0.34, "X": 0.34}
    assert image.instrument == {"na": 0.75, "wavelength": [536], "microscope": ["spinningdisc"]}


@pytest.mark.parametrize(
    ("info", "instrument"),
    [
        (
            "Modality #1 = Widefield Fluorescence\nNumerical Aperture = 1.45\nRefractive Index = 1.515",
            {"na": 1.45, "index": 1.515, "microscope": ["widefield"]},
        ),
        (
            "Information|Instrument|Objective|LensNA #1 = 1.2\n"
            "Information|Image|Channel|EmissionWavelength #1 = 509",
            {"na": 1.2, "wavelength": [509]},
        ),
        ("A|Channel|EmissionWavelength #1 = 460\nA|Channel|EmissionWavelength #2 = 509", {}),
        (
            "One|NumericalAperture = 0.7\nTwo|NumericalAperture = 1.4\nTwo|IsSTEDActive = 1",
            {"microscope": ["sted"]},
        ),
    ],
)
def test_fijis_info_gives_what_is_certain(tmp_path, info, instrument):
    tifffile.imwrite(tmp_path / "in.tif", np.ones((8, 8), "u2"), imagej=True, metadata={"Info": info})
    assert read(tmp_path / "in.tif").instrument == instrument


def test_the_medium_that_was_used_comes_before_the_lenss(tmp_path):
    used = "<Image><ObjectiveSettings><Medium>Water</Medium></ObjectiveSettings></Image>"
    lens = "<Objectives><Objective><LensNA>0.8</LensNA><Immersion>Multi</Immersion></Objective></Objectives>"
    xml = f"<ImageDocument><Metadata><Information>{used}<Instrument>{lens}</Instrument></Information>"
    block = (1, 0, {"X": (0, 8), "Y": (0, 8), "C": (0, 1)}, bytes(128))
    forged.czi(tmp_path / "in.czi", [block], f"{xml}</Metadata></ImageDocument>")
    assert read(tmp_path / "in.czi").instrument["index"] == 1.333


def test_a_series_of_unlike_channels_does_not_hide_the_others(tmp_path):
    sizes = {1: (8, 0, 7e-7), 2: (8, 0, 7e-7)}
    forged.lif(
        tmp_path / "in.lif", [("whole", sizes, bytes(128), ""), ("unlike", sizes, bytes(192), "")], [16, 8]
    )
    assert len(fd.files.browse(tmp_path / "in.lif")) == 1
    with pytest.raises(ValueError, match="unlike bit depths"):
        read(tmp_path / "in.lif[1]")


@pytest.mark.parametrize(("picks", "values"), [([2], [3]), ([3, 1], [4, 2]), ([0, 1, 3], None)])
def test_picked_channels_keep_their_place_and_names_in_fits(cli, rng, picks, values):
    cards = {"CTYPE3": "STOKES", "CRVAL3": 1, "CRPIX3": 1, "CDELT3": 1} | {
        f"FDCH{n + 1}": "IQUV"[n] for n in range(4)
    }
    fits.writeto("in.fits", rng.poisson(50, (4, 32, 32)).astype("f4"), fits.Header(cards))
    fd.deblur_file("in.fits", "gaussian:1.5", "out.fits", channels=picks)
    header = fits.getheader("out.fits")
    assert read("out.fits").channels == tuple("IQUV"[pick] for pick in picks)
    if values is None:
        assert "CRVAL3" not in header
    else:
        assert_allclose(1 + header["CDELT3"] * (np.arange(len(picks)) + 1 - header["CRPIX3"]), values)


@pytest.mark.parametrize(
    "cards", [{"CTYPE1": "Solar-X", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}, {"CTYPE1": "solar_x"}]
)
def test_solar_axes_give_the_pixel_size(tmp_path, cards):
    fits.writeto(tmp_path / "in.fits", np.ones((4, 4)), fits.Header(cards | {"CDELT1": 2.05, "CDELT2": 2.05}))
    assert read(tmp_path / "in.fits").spacing == {"X": 2.05, "Y": 2.05}


def test_zarr_of_version_0_6_with_its_axes_in_another_order(cli, rng):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "xyz"]
    steps = [
        {"type": "scale", "scale": [100, 110, 300]},
        {"type": "translation", "translation": [1000, 0, 0]},
    ]
    sequence = {"type": "sequence", "transformations": steps, "output": {"name": "own"}}
    pyramid = {"coordinateSystems": [{"name": "own", "axes": axes}]}
    pyramid["datasets"] = [{"path": "0", "coordinateTransformations": [sequence]}]
    group = zarr.open_group("in.zarr", mode="w")
    group.create_array("0", data=(pixels := rng.poisson(50, (40, 32, 3)).astype("u2")))
    group.attrs["ome"] = {"version": "0.6", "multiscales": [pyramid]}
    assert_array_equal(read("in.zarr").data, pixels.T)
    fd.deblur_file("in.zarr", "gaussian:1.5", "out.zarr")
    image = read("out.zarr")
    assert image.axes == "ZYX" and image.spacing == pytest.approx({"Z": 0.3, "Y": 0.11, "X": 0.1})
    assert image.planes["PositionX"].max() == 1


@pytest.mark.parametrize(
    ("name", "axes", "options", "stored", "said"),
    [
        ("out.zarr", "TRYX", {}, "TRYX", ""),
        ("out.zarr", "EYX", {}, "EYX", ""),
        ("out.zarr", "RCYX", {}, "TCYX", "stored as time"),
        ("out.ome.tif", "QYX", {}, "ZYX", "no unnamed axis"),
        ("out.fits", "CEYX", {"compress": True}, "CEYX", "CFITSIO"),
    ],
)
def test_an_output_keeps_the_meaning_of_its_axes_or_says_not(
    tmp_path, caplog, name, axes, options, stored, said
):
    with caplog.at_level(logging.WARNING, "fastdeblur"):
        write(tmp_path / name, Image(np.ones((2, 3, 8, 8)[-len(axes) :]), axes), **options)
    assert read(tmp_path / name).axes == stored
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_a_compressed_tiff_has_no_predictor(tmp_path):
    write(tmp_path / "out.tif", Image(np.full((8, 8), 300), "YX"), output_type="uint16", compress=True)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.pages.first.predictor == 1


@pytest.mark.parametrize(
    ("name", "spacing", "channels"),
    [
        ("imagexpress/9987_B02_s1_w1.TIF", {"Y": 1.3672, "X": 1.3672}, ("DAPI",)),
        ("ndtiff_tcz/NDTiff3.2_multichannel_NDTiffStack.tif", {"Z": 0.4, "Y": 1, "X": 1}, ("DAPI", "FITC")),
        ("imaris_nc1_nt3/image.ims", {"Z": 10, "Y": 1, "X": 1}, ("channel_0",)),
        ("hinode_xrt_venus.fits", {"Y": 1.0286, "X": 1.0286}, ()),
    ],
)
def test_real_files_have_their_calibration(data, name, spacing, channels):
    image = read(data / "wanted" / name)
    assert image.spacing == pytest.approx(spacing, rel=1e-4) and image.channels == channels


def test_a_spinning_disc_lies_between_confocal_and_widefield():
    lens = (1.4, 520, 1.515, (0.25, 0.08, 0.08), (25, 61, 61))
    models = (fd.psf.confocal, fd.psf.spinningdisc, fd.psf.widefield)
    far, disc, wide = (light[2] / light.max() for light in (model(*lens).sum((1, 2)) for model in models))
    assert far < 0.01 < 0.03 < disc < 0.15 < wide
    assert (
        fd.psf.spinningdisc(*lens, pitch=10).sum((1, 2))[2] < 0.5 * fd.psf.spinningdisc(*lens).sum((1, 2))[2]
    )


@pytest.mark.parametrize("depletion", [0, 3, 15])
def test_sted_follows_its_square_root_law(depletion):
    def width(psf):
        row = psf[len(psf) // 2]
        return np.count_nonzero(row > row.max() / 2)

    lens = (1.4, 670, 1.515, (0.005, 0.005), 101)
    ratio = width(fd.psf.sted(*lens, depletion=depletion)) / width(fd.psf.confocal(*lens))
    assert_allclose(ratio, (1 + depletion) ** -0.5, rtol=0.15)


def test_a_file_that_names_sted_or_a_disc_gets_that_model(cli, rng):
    scene = np.zeros((200, 200))
    scene[20::32, 20::32] = 3e4
    counts = fd.simulate(scene + 2, fd.psf.sted(1.4, 670, 1.515, (0.02, 0.02), depletion=6))[1]
    optics = {"na": 1.4, "index": 1.515, "wavelength": [670], "pinhole_size": [50], "magnification": 100}
    specs = []
    for kind in ("sted", "spinningdisc"):
        image = Image(counts, "YX", {"Y": 0.02, "X": 0.02}, instrument=optics | {"microscope": [kind]})
        write(f"{kind}.ome.tif", image)
        fd.deblur_file(f"{kind}.ome.tif", "auto", f"{kind}.tif")
        specs.append(read(f"{kind}.tif").record["psf_used"][0]["spec"])
    assert re.match(r"sted:.*depletion=(4|6|8)$", specs[0]) and re.match(
        "spinningdisc:.*pinhole=0.86", specs[1]
    )


def test_scanimage_pages_that_average_several_slices_are_refused(tmp_path):
    fast = dict(hFastZ_enable="true", hFastZ_discardFlybackFrames="true", hFastZ_numDiscardFlybackFrames=1)
    stack = dict(hStackManager_numSlices=3, hStackManager_framesPerSlice=2, hScan2D_logAverageFactor=2)
    forged.scanimage(tmp_path / "in.tif", np.ones((21, 6, 8)), hChannels_channelSave=1, **fast, **stack)
    with pytest.raises(ValueError, match="averaged 2 frames"):
        read(tmp_path / "in.tif")


def test_the_projection_that_metaxpress_exports_is_no_slice(tmp_path):
    for z in range(4):
        own = (
            '"Z Step" type="float" value="1"' if z else '"Z Projection Method" type="string" value="Maximum"'
        )
        xml = f"<MetaData><PlaneInfo><custom-prop id={own}/></PlaneInfo></MetaData>"
        pixels = np.full((4, 4), z, "u2")
        tifffile.imwrite(
            tmp_path / f"step{z}.tif", pixels, description=xml, software="MetaSeries", metadata=None
        )
    image = read(tmp_path / "step{z}.tif")
    assert image.data[:, 0, 0].tolist() == [1, 2, 3] and "projection" in image.findings[0].message


def test_an_airyscan_keeps_its_optics_beside_a_plane_that_its_metadata_do_not_list(tmp_path):
    channel = '<Channel Name="A"><EmissionWavelength>522.5</EmissionWavelength></Channel>'
    image = f"<Image><Dimensions><Channels>{channel}</Channels></Dimensions></Image>"
    xml = f"<ImageDocument><Metadata><Information>{image}</Information></Metadata></ImageDocument>"
    places = [
        {"X": (0, 4), "Y": (0, 4), "C": (c, 1), "H": (h, 1)} for c, h in ((0, 0), (0, 1), (0, 2), (1, 0))
    ]
    forged.czi(tmp_path / "in.czi", [(1, 0, place, bytes(32)) for place in places], xml)
    assert read(tmp_path / "in.czi").instrument["wavelength"] == [522.5, 522.5]


def test_a_list_of_events_is_not_called_damaged(tmp_path):
    events = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=np.ones(5))])
    fits.HDUList([fits.PrimaryHDU(), events]).writeto(tmp_path / "events.fits")
    with pytest.raises(ValueError, match="holds a table and no image"):
        read(tmp_path / "events.fits")
