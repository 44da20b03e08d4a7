"""Frames that help each other, against the plain call."""

import numpy as np

import fastdeblur as fd

from .common import QUICK, cases, problem, seconds

_MOVIES = {"64x256x256": (64, "256"), "12x1024x1024": (12, "1024")}


class Neighbours:
    """The time with ``neighbours=4``, over that of the plain call."""

    unit = "ratio"
    param_names = ["movie"]
    params = [cases(*_MOVIES)]
    timeout = 600

    def track_time_with_four_over_without(self, movie: str) -> float:
        """A dim specimen that drifts."""
        count, size = (5, "96") if QUICK else _MOVIES[movie]
        light = problem(size, 1.8)[1] / 8
        frames = np.random.default_rng(0).poisson([np.roll(light, t, 1) for t in range(count)]).astype("u2")
        with_them, without = seconds(
            lambda: fd.deblur(frames, "gaussian:1.8", neighbours=4),
            lambda: fd.deblur(frames, "gaussian:1.8"),
            repeats=4,
        )
        return with_them / without


class Combine:
    """The time to combine many frames, over that of restoring one."""

    unit = "ratio"
    param_names = ["psf"]
    params = [cases("auto", "moffat:3.5")]
    timeout = 900

    def track_time_of_20_frames_over_restoring_one(self, psf: str) -> float:
        """Star fields of 2048 x 2048 that drift, under changing seeing."""
        count, side = (3, 256) if QUICK else (20, 2048)
        rng = np.random.default_rng(0)
        sky = np.full((side, side), 300.0)
        stars = side**2 // 2800
        sky[tuple(rng.integers(0, side, (2, stars)))] += 1500 / rng.uniform(0.005, 1, stars)
        frames = []
        for number in range(count):
            moved = np.roll(sky, rng.integers(-20, 21, 2), (0, 1))
            frames.append(fd.simulate(moved, fd.psf.moffat(rng.uniform(3, 4)), seed=number)[1].astype("u2"))
        combined, one = seconds(lambda: fd.combine(frames, psf), lambda: fd.deblur(frames[0], psf), repeats=3)
        return combined / one
