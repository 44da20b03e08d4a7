"""A program for .ci/extended to freeze. It takes the roads on which modules are imported late."""

import numpy as np

import fastdeblur as fd
from fastdeblur.operators import plans
from fastdeblur.simulation import cells

truth, counts = fd.simulate(cells(128), fd.psf.moffat(4), peak=200)
fd.files.write("counts.tif", fd.files.Image(counts.astype("u2"), "YX"))
fd.deblur_file("counts.tif", "moffat:4", "sharp.fits", report="report.png")
assert fd.snr(truth, fd.files.read("sharp.fits").data) > fd.snr(truth, counts) + 2
assert plans.exe_getter() is not None

frames = np.random.default_rng(0).poisson(counts, (6, *counts.shape))
assert fd.combine(frames).image.shape == counts.shape
stack = fd.deblur(frames, "widefield:na=1.2,wavelength=520,index=1.33", spacing=(0.3, 0.1, 0.1))
assert stack.converged
print("the frozen program ran")
