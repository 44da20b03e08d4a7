"""NIfTI, MRC and tables, in and out, as their own libraries read them."""

import io
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import fastdeblur as fd
from fastdeblur.files import Image, read, write

TURNED = np.array([[0, -2.0, 0, 90], [-2, 0, 0, 126], [0, 0, 3, -72], [0, 0, 0, 1]])


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def volume(rng):
    scene = np.full((12, 40, 48), 20.0)
    scene[4:8, 10:20, 30:36] = 300
    return rng.poisson(gaussian_filter(scene, 1.2)).astype("i2")


@pytest.mark.parametrize(
    ("kind", "name"), [(nibabel.Nifti1Image, "pet.nii.gz"), (nibabel.Nifti2Image, "pet.nii")]
)
def test_nifti_keeps_its_orientation_and_scaling(volume, kind, name):
    given = kind(volume.T, TURNED)
    given.set_qform(TURNED, 1)
    given.header.set_slope_inter(0.25, 3)
    given.header.set_xyzt_units("mm")
    given.header["descrip"] = b"a phantom"
    nibabel.save(given, name)
    image = read(name)
    assert (image.axes, image.spacing) == ("ZYX", {"Z": 3000, "Y": 2000, "X": 2000})
    assert_allclose(image.data, volume * 0.25 + 3)
    result = fd.deblur_file(name, "gaussian:1.2,1.2,1.2", f"out_{name}")
    out = nibabel.load(f"out_{name}")
    assert type(out) is kind and out.header["descrip"] == b"a phantom" and out.header["qform_code"] == 1
    assert_allclose([out.get_sform(), out.get_qform()], [TURNED] * 2, atol=1e-5)
    assert_array_equal(out.get_fdata().T, result.image)
    assert read(f"out_{name}").record["psf"] == "gaussian:1.2,1.2,1.2"


def test_an_upsampled_nifti_in_16_bits_covers_the_same_field(volume):
    nibabel.save(nibabel.Nifti1Image(volume.T / 1000, TURNED), "in.nii")
    result = fd.deblur_file("in.nii", "gaussian:1.2,1.2,1.2", "out.nii", upsample=2, output_type="uint16")
    out = nibabel.load("out.nii")
    assert out.shape == (96, 80, 12) and out.get_data_dtype() == "u2"
    assert_allclose(out.affine @ [-0.5, -0.5, 0, 1], TURNED @ [-0.5, -0.5, 0, 1])
    assert_allclose(out.affine @ [95.5, 79.5, 11, 1], TURNED @ [47.5, 39.5, 11, 1])
    assert_allclose(out.get_fdata().T, result.image, atol=1e-4)


@pytest.mark.parametrize("name", ["a.nii", "a.mrc"])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "TZYX"])
def test_any_image_can_be_written(rng, name, axes):
    data = rng.random((2, 3, 5, 7)[-len(axes) :]).astype("f4")
    spacing = {axis: size for axis, size in {"Z": 0.3, "Y": 0.1, "X": 0.2}.items() if axis in axes}
    write(name, Image(data, axes, spacing))
    back = read(name)
    assert back.axes == axes and back.spacing == pytest.approx(spacing)
    assert_array_equal(back.data, data)
    assert name != "a.mrc" or mrcfile.validate(name, io.StringIO())


@pytest.mark.parametrize("name", ["a.nii", "a.mrc", "a.csv"])
def test_axes_that_do_not_fit_are_refused(name):
    with pytest.raises(ValueError, match="cannot hold the axes"):
        write(name, Image(np.ones((2, 2, 2, 5, 7)), "RHCYX"))


def test_mrc_keeps_its_cell_axes_origin_and_extended_header(volume):
    with mrcfile.new("in.mrc", volume) as file:
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
        file.voxel_size = (10, 20, 30)
        file.header.origin = (5, 6, 7)
        file.set_extended_header(np.frombuffer(b"x" * 80, "V1"))
        file.header.exttyp = b"CCP4"
    assert read("in.mrc").spacing == pytest.approx({"X": 30e-4, "Y": 10e-4, "Z": 20e-4})
    result = fd.deblur_file("in.mrc", "gaussian:1.2,1.2,1.2", "out.mrc")
    assert mrcfile.validate("out.mrc", io.StringIO())
    with mrcfile.open("out.mrc") as out:
        assert_array_equal(out.data, result.image)
        assert_allclose(
            [out.voxel_size.tolist(), out.header.origin.tolist()], [(10, 20, 30), (5, 6, 7)], 1e-6
        )
        assert (out.header.mapc, out.extended_header.tobytes()) == (3, b"x" * 80)
    assert_array_equal(fd.deblur_file("in.mrc", "gaussian:1.2,1.2,1.2", "out.mrc").image, result.image)


@pytest.mark.parametrize(
    ("imod", "top", "unsigned"), [(None, 127, False), (None, 200, True), (0, 100, True), (1, 200, False)]
)
def test_the_sign_of_mrc_bytes(imod, top, unsigned):
    with mrcfile.new("a.mrc", np.full((4, 4), -56, "i1")) as file:
        file.header.dmax = top
    if imod is not None:
        with open("a.mrc", "rb+") as raw:
            raw.seek(152)
            raw.write(np.array([1146047817, imod], "i4").tobytes())
    assert read("a.mrc").data[0, 0] == (200 if unsigned else -56)


def test_a_tilt_series_is_no_volume(volume):
    mrcfile.write("tilts.st", volume, voxel_size=10)
    assert read("tilts.st").axes == "TYX"


@pytest.fixture
def spectrum(rng):
    scene = np.full(400, 50.0)
    scene[[100, 200, 210, 350]] += [2e4, 3e4, 2e4, 1e4]
    return rng.poisson(gaussian_filter1d(scene, 3))


@pytest.mark.parametrize(
    ("heading", "row", "separator"),
    [
        ("wavelength_nm,counts", "{0:.1f},{1}", ","),
        ("# lamp 3\n# wave flux error", "{0:.1f} {1} 7.5", " "),
        ("Wellenlänge;Zählrate", "{0:.1f};{1}", ";"),
        ("nm\tsample\tblank", "{0:.1f}\t{1}\t{1}", "\t"),
    ],
)
def test_a_spectrum_comes_back_as_its_table(spectrum, heading, row, separator):
    mark = "," if separator == ";" else "."
    rows = [row.format(400 + n / 2, count).replace(".", mark) for n, count in enumerate(spectrum)]
    Path("in.txt").write_text("\n".join([heading, *rows]), "utf-8")
    fd.deblur_file("in.txt", "gaussian:3", "out.txt")
    text = Path("out.txt").read_text("utf-8")
    assert text.startswith(f"{heading}\n")
    cells = np.array([line.split(separator) for line in text.splitlines()[-400:]])
    assert cells[:, 0].tolist() == [line.split(separator)[0] for line in rows]
    restored = np.char.replace(cells[:, 1], mark, ".").astype(float)
    assert_allclose(restored, fd.deblur(spectrum[:, None], "gaussian:3").image[:, 0], 1e-3)
    assert restored[200] > 2 * spectrum[200]
    if "error" in heading:
        assert set(cells[:, 2]) == {"7.5"}
    if "blank" in heading:
        assert_array_equal(cells[:, 2], cells[:, 1])


def test_a_line_shape_is_resampled_to_the_spectrums_step(spectrum):
    np.savetxt("in.csv", np.c_[np.arange(400) / 2, spectrum], delimiter=",")
    places = np.arange(-40, 41) / 4
    np.savetxt("line.csv", np.c_[places, np.exp(-((places / 1.5) ** 2) / 2)], delimiter=",")
    psf = fd.deblur_file("in.csv", "line.csv", "out.csv").psf.ravel()
    assert np.sqrt(psf @ (np.arange(len(psf)) - len(psf) // 2) ** 2) == pytest.approx(3, rel=0.03)


def test_a_curve_with_a_gap_is_refused(spectrum):
    np.savetxt("in.csv", np.c_[np.r_[:200, 300:500], spectrum], delimiter=",")
    with pytest.raises(ValueError, match="have a gap"):
        read("in.csv")


def test_an_image_in_a_table(rng):
    data = rng.random((6, 9)).astype("f4")
    write("a.csv", Image(data, "YX"))
    assert_array_equal(np.loadtxt("a.csv", "f4", delimiter=","), data)


def test_a_map_under_gzip_is_read(volume):
    mrcfile.write("emd.map.gz", volume, voxel_size=10)
    assert Path("emd.map.gz").read_bytes()[:2] == b"\x1f\x8b"
    assert_array_equal(read("emd.map.gz").data, volume)
    assert fd.deblur_file("emd.map.gz", "gaussian:1.2,1.2,1.2", "out.mrc").image.shape == volume.shape


@pytest.mark.parametrize("shape", [(128, 128), (24, 48, 48)])
def test_the_small_dips_of_a_signed_map_are_kept(rng, shape):
    truth = np.zeros(shape)
    truth[(slice(12, None, 24),) * len(shape)] = -1
    truth = ndimage.gaussian_filter(truth, 1.5)
    truth /= -truth.min()
    image = ndimage.gaussian_filter(truth, 1.2) + rng.normal(0, 0.03, shape)
    result = fd.deblur(image, fd.psf.gaussian((1.2,) * len(shape))).image
    assert -1.2 < result[truth == truth.min()].mean() < 1.2 * image[truth == truth.min()].mean()
