"""Files are read as their vendors' own readers and their specifications have them."""

import json

import forged
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import fastdeblur as fd
from fastdeblur.files.vendors.common import index_of

PLANE = np.random.default_rng(0).poisson(200, (48, 64)).astype("<u2")
FRAME = {"X": (0, 64), "Y": (0, 48), "C": (0, 1)}


@pytest.fixture
def info(cli):
    return lambda name: json.loads(cli("info", "--json", name)[1])["images"]


def test_absurd_counts_get_one_line(cli):
    tifffile.imwrite("t.ome.tif", PLANE, metadata={"axes": "YX"})
    tifffile.tiffcomment(
        "t.ome.tif", tifffile.tiffcomment("t.ome.tif").replace('SizeT="1"', 'SizeT="99999999"').encode()
    )
    forged.czi("c.czi", [(1, 0, FRAME | {"C": (c, 1)}, PLANE.tobytes()) for c in (0, 10**9)])
    group = zarr.open_group("c.zarr", mode="w", zarr_format=2)
    group.create_array("0", shape=(1, 10**9, 1, 32, 32), chunks=(1, 1, 1, 32, 32), dtype="u2")
    group.attrs["multiscales"] = [{"version": "0.2", "datasets": [{"path": "0"}]}]
    for name in ("t.ome.tif", "c.czi", "c.zarr"):
        status, _, said = cli("info", name)
        assert status == 1 and "claims" in said and said.count("\n") == 1


def test_czi_blocks(tmp_path):
    forged.czi(path := tmp_path / "in.czi", [(1, 2, FRAME, imagecodecs.lzw_encode(PLANE.tobytes()))])
    (image,) = fd.files.browse(path).values()
    assert image.data[3, 4] == PLANE[3, 4] and (np.asarray(image.data) == PLANE).all()
    forged.czi(path, [(3, 1, FRAME, imagecodecs.jpeg8_encode(np.full((48, 64, 3), [200, 100, 20], "u1")))])
    assert_allclose(fd.files.read(path).data[0, 0], [200, 100, 20], atol=3)
    forged.czi(path, [(1, 0, FRAME | {"Y": (0, 192, 48)}, PLANE.tobytes())])
    with pytest.raises(ValueError, match="another size"):
        fd.files.read(path)


@pytest.mark.parametrize("letters", ["ZIV", "ZCTH"])
def test_axes_that_ome_lacks_are_written(tmp_path, letters):
    places = list(np.ndindex(*[2] * len(letters)))
    where = [FRAME | {a: (n, 1) for a, n in zip(letters, place, strict=True)} for place in places]
    forged.czi(tmp_path / "in.czi", [(1, 0, dims, (PLANE + n).tobytes()) for n, dims in enumerate(where)])
    fd.files.write(tmp_path / "out.ome.tif", image := fd.files.read(tmp_path / "in.czi"))
    back = fd.files.read(tmp_path / "out.ome.tif")
    assert sorted(back.data[..., 0, 0].ravel() - PLANE[0, 0]) == list(range(len(places)))
    along = [
        np.unique(np.diff(one.data[..., 0, 0].astype(int), axis=one.axes.index("Z"))) for one in (image, back)
    ]
    assert_array_equal(*along)


def test_panels_are_images(tmp_path):
    values = [100 * p + 10 * w + z for p in range(2) for w in range(2) for z in range(3)]
    forged.dv(
        tmp_path / "in.dv", np.array(values)[:, None, None] + 0 * PLANE, (525, 605), sequence=4, panels=2
    )
    found = list(fd.files.browse(tmp_path / "in.dv").values())
    assert [image.axes for image in found] == ["CZYX"] * 2
    assert np.ravel([image.data[..., 0, 0] for image in found]).tolist() == values


def test_one_stopped_series_spares_the_others(tmp_path):
    sizes, raw = {1: (64, 0, 3e-6), 2: (48, 0, 3e-6), 3: (4, 0, 9e-7)}, PLANE.tobytes()
    forged.lif(path := tmp_path / "in.lif", [("stopped", sizes, raw * 2, ""), ("whole", sizes, raw * 4, "")])
    (image,) = fd.files.browse(path).values()
    assert (image.data[2] == PLANE).all() and "stopped" in image.findings[0].message
    with pytest.raises(ValueError, match="not all there"):
        fd.files.read(f"{path}[0]")


def test_nd2_colour_and_line_scans(tmp_path):
    forged.nd2_file(
        path := tmp_path / "in.nd2", np.full((32, 32, 3), [20, 100, 200]), {"uiModalityMask": 0x101}
    )
    image = fd.files.read(path)
    assert image.data[0, 0].tolist() == [200, 100, 20] and "wavelength" not in image.instrument
    forged.nd2_file(path, PLANE[..., None], {"uiModalityMask": 0x201}, ePictureYAxis=2)
    assert fd.files.read(path).axes == "TYX" and fd.files.read(path).data.shape == (48, 1, 64)


def test_optics_and_times_are_the_files_own(data, info):
    def first(name):
        return info(data / "hard" / name)[0]

    assert first("nikon_spinning_disc.nd2")["channels"][1]["excitation"] == 488
    assert first("nikon_timestamps.nd2")["interval"] == pytest.approx(3.67, 0.05)
    assert [one["wavelength"] for one in first("leica_lambda_scan.lif")["channels"]] == list(
        range(550, 750, 10)
    )
    assert "deconvolved already" in first("zeiss_airyscan_processed.czi")["notes"][0]


def test_a_lens_for_several_media_is_not_in_air():
    assert index_of("LCI Plan-Neofluar 25x/0.8 Imm Korr", na=0.8) is None
    assert index_of("Plan-Apochromat 20x/0.8", na=0.8) == 1


@pytest.mark.parametrize("said", [{"IlluminationType": "NonLinear"}, {"ExcitationWavelength": 920}])
def test_two_photons_are_not_confocal(tmp_path, said):
    channel = {"AcquisitionMode": "LaserScanningConfocalMicroscopy", "EmissionWavelength": 520} | said
    tifffile.imwrite(tmp_path / "in.ome.tif", PLANE, metadata={"axes": "YX", "Channel": channel})
    assert fd.files.read(tmp_path / "in.ome.tif").instrument["microscope"] == ["twophoton"]


def test_a_file_of_pixels_alone_finds_its_metadata(tmp_path):
    head, planes = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"', ""
    for z in range(3):
        xml = f'{head} UUID="urn:uuid:{z}"><BinaryOnly MetadataFile="set.ome" UUID="urn:uuid:9"/></OME>'
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", PLANE + z, description=xml, metadata=None)
        planes += f'<TiffData FirstZ="{z}" PlaneCount="1">'
        planes += f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
    assert "set.ome" in fd.files.read(tmp_path / "0.ome.tif").findings[0].message
    (tmp_path / "set.ome").write_text(
        f'{head} UUID="urn:uuid:9"><Image ID="Image:0"><Pixels ID="Pixels:0" '
        'DimensionOrder="XYZCT" Type="uint16" '
        f'SizeX="64" SizeY="48" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeZ="0.3">'
        f"{planes}</Pixels></Image></OME>"
    )
    image = fd.files.read(tmp_path / "1.ome.tif")
    assert image.axes == "ZYX" and image.spacing["Z"] == 0.3 and (image.data[2] == PLANE + 2).all()


@pytest.mark.parametrize(
    ("key", "flags"),
    [
        ("EXTTYPE", {"MP_BAD": 0, "MP_DETECTED": 2}),
        ("EXTNAME", {"MSKN0000": "BAD", "MSKM0000": 1, "MSKN0001": "DETECTED", "MSKM0001": 4}),
    ],
)
def test_a_detection_is_no_flaw(tmp_path, caplog, key, flags):
    marks = np.where(PLANE > 220, 4, 0).astype("i4")
    marks[5, :7] = 1
    planes = {"IMAGE": PLANE.astype("f4"), "MASK": marks, "VARIANCE": np.full(PLANE.shape, 200, "f4")}
    hdus = [fits.ImageHDU(values, fits.Header({key: role})) for role, values in planes.items()]
    hdus[1].header.update(flags)
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "in.fits")
    with caplog.at_level("INFO", "fastdeblur"):
        fd.deblur_file(tmp_path / "in.fits", "gaussian:1.5", tmp_path / "out.fits")
    assert len(fits.open(tmp_path / "out.fits")) == 2 and "left out 7 pixels" in caplog.text


def test_each_band_of_a_survey_has_its_weights(data, info):
    restored = [one["quality"] for one in info(data / "hard/decals_grz.fits") if one["restored"]]
    assert restored == [["weight"]] * 3


def test_a_table_of_the_wcs_goes_with_the_image(tmp_path):
    cards = {
        "CTYPE3": "WAVE-TAB",
        "CUNIT3": "um",
        "CRVAL3": 1,
        "CRPIX3": 1,
        "PS3_0": "WCS-TABLE",
        "PS3_1": "w",
    }
    table = fits.BinTableHDU.from_columns(
        [fits.Column("w", "3E", "um", dim="(1,3)", array=[[[5], [5.5], [7]]])], name="WCS-TABLE"
    )
    cube = fits.ImageHDU(np.array([PLANE] * 3), fits.Header(cards), name="SCI")
    fits.HDUList([fits.PrimaryHDU(), cube, table]).writeto(tmp_path / "in.fits")
    fd.files.write(tmp_path / "out.fits", fd.files.read(tmp_path / "in.fits"))
    with fits.open(tmp_path / "out.fits") as file:
        assert WCS(file[0].header, file).wcs_pix2world([[0, 0, 2]], 0)[0, 2] == pytest.approx(7)


def test_names_that_xml_cannot_hold(tmp_path):
    fd.files.write(
        tmp_path / "out.ome.tif", fd.files.Image(np.array([PLANE] * 2), "CYX", channels=("a\uffff", "b"))
    )
    assert fd.files.read(tmp_path / "out.ome.tif").channels == ("a ", "b")


def test_one_plane_is_no_stack(pair):
    spec, sizes = "widefield:na=1.4,wavelength=520,index=1.515", {"Y": 0.065, "X": 0.065}
    flat = fd.deblur(fd.files.Image(pair[1], "YX", sizes), spec).image
    assert_array_equal(fd.deblur(fd.files.Image(pair[1][None], "ZYX", sizes | {"Z": 1}), spec).image[0], flat)


def test_a_folder_named_stars_is_no_psf(cli, tmp_path):
    (tmp_path / "stars").mkdir()
    assert fd.psf.specs.parse("stars").name == "stars"
