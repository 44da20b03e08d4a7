"""Data sets that span files, wells and positions; their storage; darks, flats and sheared stacks."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from naive import distance, validator
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.files.numbered import pattern_of
from fastdeblur.simulation import cells

SPEC = "gaussian:1.5"


@pytest.fixture
def scan(cli, tmp_path, pair):
    """scan/t1_z08_c0.tif and so on, and the image that they make."""
    whole = np.random.default_rng(0).poisson(pair[0][:48, :56] * np.arange(1, 13).reshape(2, 3, 2, 1, 1))
    (tmp_path / "scan").mkdir()
    for t, z, c in np.ndindex(2, 3, 2):
        tifffile.imwrite(f"scan/t{t + 1}_z{z + 8:02}_c{c}.tif", whole[t, z, c].astype("u2"))
    return "scan/t{t}_z{z}_c{c}.tif", whole.astype("u2")


def test_a_numbered_set_is_one_image(cli, scan):
    (image,) = fd.files.browse(scan[0]).values()
    assert image.axes == "TZCYX" and (image.data[1, :, 0, 5] == scan[1][1, :, 0, 5]).all()
    expected = fd.deblur(fd.files.Image(scan[1], "TZCYX"), "gaussian:1,1.5,1.5").image
    for extra, name in (((), "whole.tif"), (("--memory", "10MB"), "tiled.tif")):
        assert cli("run", scan[0], "--psf", "gaussian:1,1.5,1.5", "-o", name, *extra)[0] == 0
        assert distance(fd.files.read(name).data, expected) < 0.02
    assert cli("run", scan[0], "--psf", SPEC, "-o", "scan/t2_z09_c1.tif", "--overwrite")[0] == 1


def test_a_folder_that_is_a_set_gets_its_pattern(cli, scan):
    assert str(Path(scan[0])) in cli("run", "scan", "--psf", SPEC, "-o", "out", "--max-iter", 1)[2]


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ([f"r01c0{c}f01p0{p}-ch1.tiff" for c in (1, 2) for p in (1, 2)], "{well}f01p{z}-ch1.tiff"),
        ([f"light_{n}.fits" for n in (8, 9, 10)], "light_{t}.fits"),
        (["a.tif", "b1.tif", "b2.tif"], None),
    ],
)
def test_patterns_are_guessed_from_names(tmp_path, names, pattern):
    for name in names:
        (tmp_path / name).touch()
    assert pattern_of([tmp_path / name for name in names]) == (pattern and str(tmp_path / pattern))


def test_a_missing_or_unlike_member_is_named(cli, scan, tmp_path):
    tifffile.imwrite("scan/t2_z09_c1.tif", scan[1][0, 0, 0, 1:])
    assert "t2_z09_c1.tif" in cli("run", scan[0], "--psf", SPEC, "-o", "out.tif")[2]
    for path in tmp_path.glob("scan/*z09*"):
        path.unlink()
    status, _, said = cli("run", scan[0], "--psf", SPEC, "-o", "out.tif")
    assert status == 1 and "t1_z09_c0.tif is missing" in said


def test_places_times_and_colours_reach_the_output(cli, pair):
    frames = np.random.default_rng(0).poisson(pair[0], (2, 3, 2, *pair[0].shape)).astype("u2")
    with tifffile.TiffWriter("in.ome.tif") as file:
        for tile, values in enumerate(frames):
            planes = {
                "PositionX": [1.5 + tile] * 6,
                "PositionXUnit": ["mm"] * 6,
                "DeltaT": [n * n for n in range(6)],
            }
            channels = {"Name": ["a", "b"], "Color": [-16776961, 16711935]}
            sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
            file.write(values, metadata={"axes": "TCYX", "Plane": planes, "Channel": channels, **sizes})
    assert cli("run", "in.ome.tif", "--psf", SPEC, "-o", "out.ome.tif", "--channel", "b")[0] == 0
    pixels = validator("ome_types").from_tiff("out.ome.tif", validate=False).images[1].pixels
    assert [(p.the_t, p.delta_t, p.position_x) for p in pixels.planes] == [
        (0, 1, 2500),
        (1, 9, 2500),
        (2, 25, 2500),
    ]
    assert pixels.channels[0].name == "b" and pixels.channels[0].color.as_rgb_tuple() == (0, 255, 0)
    assert cli("run", "in.ome.tif[1]", "--psf", SPEC, "-o", "out.zarr")[0] == 0
    stored = fd.files.read("out.zarr")
    assert stored.colours == [[255, 0, 0], [0, 255, 0]] and stored.planes["DeltaT"][2, 1] == 25
    assert_allclose(stored.planes["PositionX"], 2500)


@pytest.mark.parametrize(
    "name", ["hard/nikon_timestamps.nd2", "hard/leica_lambda_scan.lif", "hard/zeiss_airyscan_processed.czi"]
)
def test_a_makers_stage_position_is_kept(data, tmp_path, name):
    fd.files.write(tmp_path / "out.ome.tif", image := fd.files.read(data / name))
    planes = (
        validator("ome_types").from_tiff(tmp_path / "out.ome.tif", validate=False).images[0].pixels.planes
    )
    assert len(planes) == image.data[..., 0, 0].size and planes[-1].position_x


def test_a_plate_stays_a_plate(cli):
    models = validator("ome_zarr_models.v05.hcs")
    plate, wells = zarr.open_group("in.zarr", mode="w", zarr_format=2), ["B/03", "G/11"]
    plate.attrs["plate"] = {
        "rows": [{"name": well[0]} for well in wells],
        "columns": [{"name": well[2:]} for well in wells],
        "wells": [{"path": well, "rowIndex": n, "columnIndex": n} for n, well in enumerate(wells)],
    }
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [0.1, 0.1]}]}
    for n, (well, field) in enumerate((well, field) for well in wells for field in "01"):
        plate.require_group(well).attrs["well"] = {"images": [{"path": "0"}, {"path": "1"}]}
        group, counts = (
            plate.require_group(f"{well}/{field}"),
            fd.simulate(cells(300), fd.psf.gaussian(1.5), peak=50 + 99 * n)[1],
        )
        group.create_array(
            "0", data=(3 * counts + 100 + np.random.default_rng(n).normal(0, 3, counts.shape)).astype("u2")
        )
        group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    assert cli("run", "in.zarr", "--psf", SPEC, "-o", "out.zarr")[0] == 0
    out = zarr.open_group("out.zarr", mode="r")
    assert models.HCS.from_zarr(out).n_wells == 2
    fine, coarse = (out[f"G/11/1/{level}"][:] for level in "01")
    assert_allclose(coarse, fine.reshape(150, 2, 150, 2).mean((1, 3)), 1e-5)
    (gain,) = {image.record["result"]["gain"] for image in fd.files.browse("out.zarr").values()}
    assert gain == pytest.approx(1 / 3, 0.2)


@pytest.mark.parametrize("ending", ["tif", "ome.tif", "fits", "fits.gz", "zarr"])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(("peak", "scale"), [(9000, 1), (2e5, 0.25), (1, 32768)])
def test_sixteen_bits_keep_the_ratios_of_channels(tmp_path, pair, caplog, ending, compress, peak, scale):
    values = (peak * pair[0] / pair[0].max() * [[[1]], [[0.1]]]).astype("f4")
    values[1, 0, :3] = -5
    fd.files.write(
        path := tmp_path / f"out.{ending}",
        fd.files.Image(values, "CYX"),
        output_type="uint16",
        compress=compress,
    )
    back = fd.files.read(path)
    assert (
        back.record["stored"] == {"type": "uint16", "scale": scale, "clipped": 3}
        and "3 values" in caplog.text
    )
    assert_allclose(back.data / (1 if "fits" in ending else scale), values.clip(0), atol=0.51 / scale)


@pytest.mark.parametrize("ending", ["tif", "ome.tif", "fits", "zarr"])
def test_compression_loses_nothing(tmp_path, pair, ending):
    image = fd.files.Image(np.array([pair[1]] * 5, "f4") / 8, "ZYX", {"Z": 0.5, "Y": 0.1, "X": 0.1})
    fd.files.write(path := tmp_path / f"out.{ending}", image, compress=True)
    back = fd.files.read(path)
    assert_array_equal(back.data, image.data)
    assert back.axes == "ZYX" and back.spacing == pytest.approx(image.spacing)
    assert (
        sum(one.stat().st_size for one in (path, *path.rglob("*")) if one.is_file()) < image.data.nbytes / 2
    )


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_a_tiled_run_is_stored_as_asked(cli, pair, name):
    tifffile.imwrite("in.tif", (300 * pair[1].clip(0, 218)).astype("u2"))
    result = fd.deblur_file("in.tif", SPEC, name, memory="3MB", output_type="uint16", compress=True)
    stored = fd.files.read(name)
    assert stored.data.dtype == "u2" and stored.record["settings"]["output_type"] == "uint16"
    assert distance(np.asarray(result.image), fd.deblur(tifffile.imread("in.tif"), SPEC).image) < 0.01


def test_a_stopped_batch_goes_on(cli, scan, tmp_path):
    command = "run", "scan", "--psf", SPEC, "-o", "out", "--max-iter", 1, "--skip-existing"
    assert cli(*command)[0] == 0
    (tmp_path / "out/t1_z08_c1.tif").unlink()
    status, _, said = cli(*command)
    assert status == 0 and (said.count("skipped"), said.count("wrote")) == (11, 1)
    assert fd.deblur_file("scan/t1_z08_c1.tif", SPEC, "out/t1_z08_c1.tif", skip_existing=True) is None
    assert cli("run", "scan", "--psf", SPEC, "-o", "scan", "--skip-existing")[0] == 1


@pytest.fixture(scope="module")
def exposure(blur):
    """The truth, the raw frame, its dark and its flat: vignetted to a fifth, with dust and warm pixels."""
    rng, (y, x), truth = np.random.default_rng(0), np.ogrid[-96:96, -96:96], 20 + 300 * cells(192)
    flat = (
        np.exp(-(y**2 + x**2) / 11000)
        * (1 - 0.3 * (np.hypot(y - 30, x) < 9))
        * rng.normal(1, 0.03, truth.shape)
    )
    flat /= np.median(flat)
    flat[50, 50], current = 0, 200.0 * (rng.random(truth.shape) < 0.01)
    bias, light = (
        rng.normal(500, 8, 192),
        fftconvolve(np.pad(truth, len(blur) // 2, "reflect"), blur, "valid"),
    )
    raw = 2 * rng.poisson(flat * light + current) + bias + rng.normal(0, 3, truth.shape)
    return 2 * truth, raw.round().astype("u2"), bias + 2 * current, flat


def test_a_dark_and_a_flat_keep_the_noise_right(exposure, blur):
    truth, raw, dark, flat = exposure
    result = fd.deblur(raw, blur, dark=dark, flat=flat)
    with np.errstate(divide="ignore", invalid="ignore"):
        divided = fd.deblur((raw - dark) / flat, blur).image
    assert result.gain == pytest.approx(0.5, 0.15)
    assert distance(result.image, truth) < 1.02 * distance(divided, truth)
    squares = np.square(result.residuals(raw))
    assert np.nanmean(squares[:40, :40]) == pytest.approx(np.nanmean(squares[76:116, 76:116]), 0.2)
    assert result.image[:40, :40].mean() == pytest.approx(truth[:40, :40].mean(), 0.03)


def test_darks_and_flats_by_every_road(cli, exposure):
    _, raw, dark, flat = exposure
    expected = fd.deblur(raw, SPEC, dark=dark, flat=flat).image
    for name, values in (("in", raw), ("dark", dark), ("flat", 3e4 * flat)):
        fits.writeto(f"{name}.fits", values)
    others = [fd.deblur(da.from_array(raw, 100), SPEC, dark=dark, flat=flat).image.compute()]
    others.append(fd.Deblurrer(raw.shape, SPEC, dark=dark, flat=flat)(raw).image)
    for name, *extra in (("whole.fits",), ("tiled.zarr", "--memory", "5MB")):
        assert (
            cli(
                "run",
                "in.fits",
                "--psf",
                SPEC,
                "--dark",
                "dark.fits",
                "--flat",
                "flat.fits",
                "-o",
                name,
                *extra,
            )[0]
            == 0
        )
        others.append(fd.files.read(name).data)
    assert max(distance(other, expected) for other in others) < 0.01
    with pytest.raises(ValueError, match="does not fit"):
        fd.deblur(raw, SPEC, dark=dark[1:])


def test_clipped_pixels_are_still_found_under_a_flat(exposure):
    _, raw, dark, flat = exposure
    top = int(np.quantile(raw, 0.97))
    assert fd.deblur(raw.clip(0, top), SPEC, dark=dark, flat=flat).flaws[raw >= top].mean() > 0.99


@pytest.mark.parametrize("azimuth", [0, 180, 90])
def test_a_sheared_psf_from_the_angle_or_from_beads(rng, azimuth):
    spacing, spec = (0.3, 0.104, 0.104), "lightsheet:na=1.1,wavelength=520,index=1.33,thickness=1,angle=31.8"
    psf = fd.psf.lightsheet(1.1, 520, 1.33, spacing, thickness=1, angle=31.8, azimuth=azimuth)

    def slope(values):
        middle = len(values) // 2
        return (
            np.diff(
                [np.unravel_index(p.argmax(), p.shape) for p in values[[middle - 2, middle + 2]]], axis=0
            )[0]
            / 4
        )

    turn = np.radians(azimuth)
    assert_allclose(slope(psf), 2.45 * np.array([np.sin(turn), np.cos(turn)]), atol=0.3)
    beads = np.zeros((28, 128, 128))
    beads[rng.integers(11, 17, (3, 3)), *np.ogrid[30:100:34, 30:100:34]] = 2e5
    stack = rng.poisson(fftconvolve(beads, psf, "same").clip(0) + 5)
    assert_allclose(slope(fd.psf.measure(stack)), slope(psf), atol=0.3)
    result = fd.deblur(stack, spec, spacing=spacing)
    assert_allclose(result.psf, psf, atol=1e-6)
    assert result.image.max() > 4 * stack.max()
