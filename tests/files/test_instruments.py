"""The formats that microscopes save, against their vendors' readers."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from naive import validator
from numpy.testing import assert_array_equal

from fastdeblur.files import formats, read

QUICK = ("--max-iter", "2", "--no-refine")
# Axes, spacing in micrometres, aperture, index, emission and kind of microscope.
FILES = {
    "nikon_zstack.nd2": ("ZYX", (6, 0.3234, 0.3234), 0.75, 1, [512], "widefield"),
    "nikon_multichannel.nd2": ("CYX", (0.3234, 0.3234), 0.75, 1, [None, 450, 512, 595], "widefield"),
    "nikon_timelapse.nd2": ("TYX", (0.325, 0.325), 0.95, 1, [512], "widefield"),
    "zeiss_celldivision.czi": ("TCZYX", (0.32, 0.09058, 0.09058), 1.2, 1.33, [568, 517], "widefield"),
    "zeiss_lsm880_airyscan.czi": (
        "HCYX",
        (0.0353, 0.0353),
        1.4,
        1.518,
        [653.6, 578.6, 515.5, 450] * 2,
        "confocal",
    ),
    "zeiss_two_images.czi": ("ZYX", (0.3, 0.1956, 0.1956), 1.4, 1.518, [578.6], "confocal"),
    "zeiss_cells.lsm": ("CYX", (0.4151, 0.4151), 1.3, 1.515, [451, 521.4, 586.1], "confocal"),
    "leica_xz.lif": ("TCZYX", (0.1403, 0.1403), 1.3, 1.46, [517, 659.2], "confocal"),
    "olympus_mito.oib": ("CYX", (0.177, 0.177), 0.75, 1, [515, 572, None], "confocal"),
    "deltavision_toxo.dv": ("CZYX", (0.3, 0.13262, 0.13262), 1.35, 1.515, [525, 632], "widefield"),
}


def as_its_reader_has_it(path):
    """Each image's values, in our order of axes."""
    import czifile
    import liffile
    import mrc
    import nd2
    import oiffile

    if path.suffix == ".lif":
        with liffile.LifFile(path) as file:
            first, second, third = (image.asarray() for image in file.images)
        return [first, second.transpose(1, 2, 0, 3), third]
    if path.suffix == ".czi":
        with czifile.CziFile(str(path)) as file:
            if hasattr(file, "scenes"):  # From 2026 on.
                return [scene.asarray().squeeze() for scene in file.scenes.values()]
            values = file.asarray(out=np.zeros(file.shape, file.dtype)).squeeze()
            return list(values) if "two" in path.name else [values]
    readers = {
        ".nd2": nd2.imread,
        ".oib": oiffile.imread,
        ".lsm": tifffile.imread,
        ".dv": lambda p: mrc.imread(str(p)),
    }
    return [np.array(readers[path.suffix](path))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FILES)
def test_values_and_optics_come_through_to_ome_tiff(data, cli, name):
    path, (axes, spacing, na, index, emission, kind) = data / "instruments" / name, FILES[name]
    images = formats.images_in(path)
    for image, theirs in zip(images, as_its_reader_has_it(path), strict=True):
        whole = np.asarray(image.data)
        assert_array_equal(whole.squeeze(), theirs)
        for part in (np.s_[1, ..., 5:20], np.s_[..., :, 7], np.s_[:2, ..., 3:30:2]):
            assert_array_equal(image.data[part], whole[part])
    first = images[0]
    assert first.axes == axes and [first.spacing[a] for a in "ZYX" if a in first.spacing] == pytest.approx(
        spacing, 1e-3
    )
    assert (first.instrument["na"], first.instrument["index"]) == pytest.approx((na, index))
    assert (
        first.instrument["wavelength"] == pytest.approx(emission, abs=0.1)
        and kind in first.instrument["microscope"]
    )

    status, _, said = cli("run", path, *QUICK, "-o", "out/")
    (output,) = Path("out").iterdir()
    assert status == 0 and f"as {kind}:na={na}" in said
    for before, after in zip(images, formats.images_in(output), strict=True):
        assert (after.axes, after.data.shape, after.channels) == (
            before.axes,
            before.data.shape,
            before.channels,
        )
        assert after.spacing == pytest.approx(before.spacing) and after.instrument == before.instrument
        assert after.interval == before.interval
    assert validator("ome_types").from_tiff(output).instruments[0].objectives[0].lens_na == na


def test_transmitted_light_passes_through_unless_it_is_picked(data, cli):
    path = data / "instruments/nikon_multichannel.nd2"
    before, said = read(path), cli("run", path, *QUICK, "-o", "all.ome.tif")[2]
    assert "channel 0 (Mono) is transmitted light" in said
    assert [np.array_equal(a, b) for a, b in zip(read("all.ome.tif").data, before.data, strict=True)] == [
        1,
        0,
        0,
        0,
    ]
    cli("run", path, *QUICK, "--channel", "tritc bp", "--channel", "1", "-o", "two.ome.tif")
    two = read("two.ome.tif")
    assert two.channels == ("TRITC BP", "DAPI") and two.instrument["wavelength"] == [595, 450]
    assert_array_equal(two.data, read("all.ome.tif").data[[3, 1]])
    cli("run", path, *QUICK, "--psf", "gaussian:1", "--channel", "0", "-o", "one.tif")
    assert not np.array_equal(read("one.tif").data.squeeze(), before.data[0])
    assert "3 (TRITC BP)" in cli("run", path, "--channel", "Cy5", "-o", "none.tif")[2]


def test_a_file_without_optics_says_what_to_pass(data, cli):
    path = data / "instruments/zeiss_dapi_gfp.czi"
    assert "--psf widefield:na=" in cli("run", path, "--max-iter", "2", "-o", "out.ome.tif")[2]
    (image,) = json.loads(cli("info", path, "--json")[1])["images"]
    assert image["shape"] == [2, 640, 640] and image["spacing"] == {} and "--spacing" in image["missing"][0]


@pytest.mark.parametrize("name", FILES)
def test_a_truncated_file_fails_in_one_line(data, cli, name):
    raw = (data / "instruments" / name).read_bytes()
    for share in (0, 0.01, 0.5, 0.9):
        Path(name).write_bytes(raw[: int(share * len(raw))])
        status, _, said = cli("run", name, *QUICK, "-q", "-o", "out.ome.tif")
        assert status == 1 and said.count("\n") == 1 and "truncated" in said
        assert [path.name for path in Path().iterdir()] == [name]


def test_without_the_extra_the_error_gives_the_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "fastdeblur.files.vendors.nikon", raising=False)
    Path("a.nd2").touch()
    assert "pip install '.[instruments]'" in cli("run", "a.nd2", "-o", "b.tif")[2]
