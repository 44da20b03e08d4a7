"""Stores what a release writes, for tests/project/test_promises.py to hold every later one to.

    python tools/fixtures.py tests/released/VERSION

Run it with that release on the path.
"""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import fastdeblur as fd

PSF = "gaussian:1.2"
NAMED = {"prior": "0.6*smooth+0.4*edges", "weight": 0.02, "gain": 1, "offset": 0, "read_noise": 0}
# Each output's input and settings.
FILES = {
    "plain.tif": ("flat.npy", {"weight": 0.02}),
    "imagej.tif": ("stack.tif", {"weight": [0.02, 0.05]}),
    "out.ome.tif": ("stack.tif", NAMED),
    "out.zarr": ("stack.tif", {"weight": 0.02, "background": 2}),
    "out.fits": ("flat.npy", {"weight": 0.02, "gain": 2, "offset": 1, "read_noise": 1.5}),
    "out.fits.gz": ("flat.npy", {"weight": 0.02, "method": fd.IADMNDA(alpha=0.01), "bounds": (1, 500)}),
    "out.npy": ("flat.npy", {"weight": 0.02, "boundary": "periodic", "saturation": 90}),
    "out.png": ("flat.png", {"method": "richardson-lucy", "max_iter": 5}),
    "out.jpg": ("flat.png", {"weight": 0.05}),
}
CALLS = [
    {"weight": 0.02},
    {"weight": 0.02, "tol": 1e-3, "dtype": "float64", "spacing": (2, 1)},
    *(NAMED | {"prior": prior} for prior in ("edges", "smooth")),
    *(
        {"weight": 0.02, "method": name, "bounds": (1, np.inf)}
        for name in ("iadmnda", "iadmnd", "plad", "pidal")
    ),
]


def main(folder: str) -> None:
    """Write this release's outputs and pickles into a new folder, for later releases to open."""
    Path(folder).mkdir(parents=True)
    os.chdir(folder)
    warnings.simplefilter("ignore", fd.DeblurWarning)
    y, x = np.mgrid[:24, :32]
    scene = 0.2 + (np.hypot(y - 12, x - 12) < 7) + 0.5 * (x > 24)
    blur = fd.psf.gaussian(1.2)
    flat = fd.simulate(scene, blur, peak=100)[1].astype("u1")
    stack = np.array([[fd.simulate(scene, blur, peak=50, seed=2 * z + c)[1] for c in (0, 1)] for z in (0, 1)])
    np.save("flat.npy", flat)
    fd.files.write("flat.png", fd.files.Image(flat, "YX"))
    fd.files.write("stack.tif", fd.files.Image(stack, "ZCYX", {"Z": 0.3, "Y": 0.1, "X": 0.1}))

    for output, (source, settings) in FILES.items():
        fd.deblur_file(source, PSF, output, **settings)
    opened = {name: fd.files.read(name) for name in FILES}
    command = [sys.executable, "-m", "fastdeblur", "run", "flat.npy", "--psf", PSF, "--weight", "0.02"]
    Path("line.json").write_bytes(subprocess.check_output([*command, "--json", "-o", "line.npy"]))

    streams = [fd.Deblurrer(flat.shape, blur, **settings) for settings in ({}, {"weight": 0.02})]
    streams[0](flat)
    kept = {
        "files": {name: (one.data, one.axes, one.spacing, one.record) for name, one in opened.items()},
        "calls": [(settings, fd.deblur(flat, blur, **settings)) for settings in CALLS],
        "streams": [(pickle.dumps(stream), stream(flat)) for stream in streams],
        "image": opened["plain.tif"],
    }
    kept["fitted"] = fitted_psfs()
    Path("info.json").write_bytes(subprocess.check_output([*command[:3], "info", "stack.tif", "--json"]))

    twice = np.r_[scene, scene[:, ::-1]]
    frames = np.array([fd.simulate(twice, blur, peak=100, seed=seed)[1] for seed in range(4)], "u1")
    fd.files.write("frames.tif", fd.files.Image(frames, "TYX"))
    words = ["combine", "frames.tif", "--psf", PSF, "--json", "-o", "combined.fits"]
    Path("combine.json").write_bytes(subprocess.check_output([*command[:3], *words]))
    kept["combined"] = fd.combine(frames, blur, errors=True)
    kept["series"] = fd.deblur(frames, blur, neighbours=1, errors=True, dark=np.ones(twice.shape))
    Path("kept.pickle").write_bytes(pickle.dumps(kept))


def fitted_psfs() -> list[tuple[np.ndarray, bytes, fd.Result]]:
    """Images, streams and results whose PSFs were computed, split, measured, or left to be found."""
    random = np.random.default_rng(0)
    y, x = np.mgrid[:96, :128]
    stars = 50.0
    for row, column in np.mgrid[12:96:24, 12:128:26].reshape(2, -1).T + random.uniform(-1, 1, (20, 2)):
        variance = (1.2 + 0.5 * column / 128) ** 2
        stars = stars + 2e4 / variance * np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * variance))
    stars = random.poisson(stars).astype("u2")
    spots = np.full((8, 24, 24), 20.0)
    spots[4, 6::12, 6::12] = 2e4
    stack = fd.simulate(spots, fd.psf.gaussian([1.2, 1, 1]))[1].astype("u2")
    optics = {"spacing": (0.3, 0.1, 0.1), "refine": False}
    cases = [
        (stars, "stars", {}),
        (stack, "widefield:na=1.3,wavelength=520,index=1.515,size=11x35x35", optics),
        (stack, "confocal:na=1.3,wavelength=520,index=1.515,size=7x9x9", optics | NAMED),
    ]
    kept = []
    for image, psf, settings in cases:
        stream = fd.Deblurrer(image.shape, psf, **settings)
        unused = pickle.dumps(stream)
        result = stream(image)
        kept += [(image, unused, result), (image, pickle.dumps(stream), result)]
    return kept


if __name__ == "__main__":
    main(*sys.argv[1:])
