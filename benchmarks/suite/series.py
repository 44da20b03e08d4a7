"""Frames that help each other, against the plain call."""

import numpy as np

import fastdeblur as fd

from .common import QUICK, Array, cases, problem, seconds

_MOVIES = {"64x256x256": (64, "256"), "12x1024x1024": (12, "1024")}


def _night(count: int, side: int) -> list[Array]:
    """Star fields that drift, under changing seeing."""
    rng = np.random.default_rng(0)
    sky = np.full((side, side), 300.0)
    stars = side**2 // 2800
    sky[tuple(rng.integers(0, side, (2, stars)))] += 1500 / rng.uniform(0.005, 1, stars)
    moved = (np.roll(sky, rng.integers(-20, 21, 2), (0, 1)) for _ in range(count))
    return [
        fd.simulate(one, fd.psf.moffat(rng.uniform(3, 4)), seed=n)[1].astype("u2")
        for n, one in enumerate(moved)
    ]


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
        frames = _night(*((3, 256) if QUICK else (20, 2048)))
        combined, one = seconds(lambda: fd.combine(frames, psf), lambda: fd.deblur(frames[0], psf), repeats=3)
        return combined / one


class Grids:
    """The time of a result on a new grid, over that of a plain one of its size."""

    unit = "ratio"
    timeout = 900

    def track_debayer_over_three_bands(self) -> float:
        """A mosaic of 4096 x 4096. The target is 1.3."""
        light = problem("256" if QUICK else "4096", 1.5)[0]
        bands = np.stack(
            [
                fd.simulate(light * share, fd.psf.gaussian(1.5), seed=n)[1]
                for n, share in enumerate((0.7, 1, 0.5))
            ],
            -1,
        ).astype("u2")
        sites = np.tile([[0, 1], [1, 2]], np.floor_divide(light.shape, 2))
        mosaic = np.take_along_axis(bands, sites[..., None], 2)[..., 0]
        ours, whole = seconds(
            lambda: fd.deblur(mosaic, "gaussian:1.5", debayer="RGGB"),
            lambda: fd.deblur(bands, "gaussian:1.5", channel_axis=-1),
            repeats=2,
        )
        return ours / whole

    def track_20_frames_upsampled_over_restoring_one(self) -> float:
        """Frames of 2048 x 2048, and one of the output's size. The target is 3."""
        frames = _night(*((3, 256) if QUICK else (20, 2048)))
        (one,) = _night(1, 2 * len(frames[0]))
        combined, plain = seconds(
            lambda: fd.combine(frames, "moffat:3.5", upsample=2),
            lambda: fd.deblur(one, "moffat:3.5"),
            repeats=2,
        )
        return combined / plain
