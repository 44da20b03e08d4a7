"""Dask agrees with a whole run, under random mixes of options."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import fastdeblur as fd

# Under a named prior each tile would stop by its own rule, within the tolerance of the others.
NAMED = {"weight": 0.02, "tol": 0, "max_iter": 30}
SOLVERS = ({}, {}, {}, NAMED, NAMED | {"prior": "smooth"}, {"method": "richardson-lucy"})


@pytest.mark.parametrize("seed", range(16))
def test_chunks_agree_with_the_whole(seed):
    rng = np.random.default_rng([41, seed])
    shape = rng.integers((6, 40, 40), (22, 72, 72)) if seed % 4 == 3 else rng.integers(70, 200, 2)
    psf = fd.psf.gaussian(rng.uniform(0.9, 2, len(shape)))
    points = ndimage.gaussian_filter((rng.random(shape) < 0.004) * rng.random(shape), rng.uniform(0.5, 1))
    scene = points / points.max() + 0.05 * (ndimage.gaussian_filter(rng.normal(size=shape), 5) > 0) + 0.003
    image = fd.simulate(scene, psf, peak=10 ** rng.uniform(2.5, 4), seed=seed)[1]
    extras = {
        "boundary": "periodic",
        "mask": rng.random(shape) < 0.02,
        "add_residuals": True,
        "background": 1,
    }
    options = rng.choice(SOLVERS) | {name: value for name, value in extras.items() if rng.random() < 0.35}
    chunks = tuple(shape // rng.integers(1, 4, len(shape)) + 1)
    whole = fd.deblur(image, psf, **options).image
    lazy = fd.deblur(da.from_array(image, chunks), psf, **options).image.compute(scheduler="synchronous")
    misses = np.abs(lazy - whole) / np.ptp(whole)
    assert misses[..., 3:-3, 3:-3].max() < 0.05  # The outermost pixels are poorly determined in any run.
    assert np.sqrt(np.mean(np.square(misses))) < 0.005
