"""The cost of one iteration, and of the kernels in it."""

import numpy as np
import pyfftw

import fastdeblur as fd
from fastdeblur.kernels import poisson, threads
from fastdeblur.operators.psf import Psf
from fastdeblur.operators.workspace import Workspace

from .common import cases, iteration_seconds, problem, seconds, shape_of

# Milliseconds an iteration in Chen's main table, over the six Cameraman (256) and Boat (512) cases.
PAPER = {"iadmnda": (32.8, 127.7), "iadmnd": (27.7, 114.3), "plad": (27.7, 111.4), "pidal": (48.0, 193.0)}


class Iteration:
    """The paper's 9 x 9 Gaussian in 2D, a widefield PSF in 3D; periodic borders."""

    param_names = ["method", "size", "dtype", "threads"]
    params = [
        cases("auto", *PAPER, "richardson-lucy"),
        cases("256", "512", "1024", "2048", "4096", "64x256x256"),
        cases("float32", "float64"),
        cases(2, 1),
    ]
    unit = "seconds"

    def track_seconds(self, method: str, size: str, dtype: str, threads: int) -> float:
        options = {"method": method, "dtype": dtype, "threads": threads, "boundary": "periodic"}
        return iteration_seconds(*problem(size, 1.0)[1:], **options)


class AgainstTheFFT:
    """An IADMNDA iteration over FFTW's best one-thread forward and inverse transform."""

    param_names = ["size", "threads"]
    params = [cases("256", "512", "2048"), cases(2, 1)]
    unit = "FFT pairs"

    def track_iadmnda(self, size: str, threads: int) -> float:
        _, counts, psf = problem(size, 1.0)
        forward = pyfftw.builders.rfft2(np.zeros_like(counts), planner_effort="FFTW_MEASURE", threads=1)
        back = pyfftw.FFTW(forward.output_array, forward.input_array, (0, 1), "FFTW_BACKWARD")
        forward.input_array[...] = 0
        pyfftw.forget_wisdom()
        options = {"method": "iadmnda", "threads": threads, "boundary": "periodic"}
        ours = min(iteration_seconds(counts, psf, **options) for _ in range(3))
        return ours / seconds(lambda: (forward.execute(), back.execute()), repeats=20)[0]


class Scaled:
    """An iteration with the scaled step, over one without. The target is 1.3."""

    param_names = ["method", "size"]
    params = [cases("IADMNDA", "IADMND"), cases("512", "2048", "64x256x256")]
    unit = "ratio"

    def track_over_unscaled(self, method: str, size: str) -> float:
        methods = [getattr(fd, method)(scaled=scaled) for scaled in (True, False)]
        rounds = [
            [iteration_seconds(*problem(size, 1.0)[1:], method=one) for one in methods] for _ in range(3)
        ]
        scaled, unscaled = np.min(rounds, axis=0)
        return float(scaled / unscaled)


class AgainstThePaper:
    """Our seconds an iteration over the paper's, which are another machine's: MATLAB 2009 on a Core i5."""

    param_names = ["method", "size"]
    params = [cases(*PAPER), cases("256", "512")]
    unit = "ratio to another machine"

    def track_ratio(self, method: str, size: str) -> float:
        theirs = PAPER[method][size == "512"] / 1000
        return iteration_seconds(*problem(size, 1.0)[1:], method=method, boundary="periodic") / theirs


class Growth:
    """Time a pixel and iteration at 4096 x 4096 over that at 512 x 512."""

    param_names = ["method"]
    params = [cases("auto", "iadmnda")]
    unit = "ratio"

    def track_time_a_pixel(self, method: str) -> float:
        large, small = (problem(size, 1.0) for size in (cases("600", "4096")[-1], "512"))
        costs = [
            iteration_seconds(f, psf, method=method, boundary="periodic") / f.size
            for _, f, psf in (large, small)
        ]
        return costs[0] / costs[1]


class Kernels:
    """The time of each kernel alone."""

    param_names = ["kernel", "size", "threads"]
    params = [
        cases("convolve", "fourier", "ratio", "gradient", "divergence", "shrink", "chambolle"),
        cases("512", "2048", "64x256x256"),
        cases(2, 1),
    ]

    def setup(self, kernel: str, size: str, count: int) -> None:
        shape = shape_of(size)
        psf = fd.psf.moffat(4) if kernel == "fourier" else fd.psf.gaussian([1] * len(shape))
        work = Workspace(shape, Psf(psf), True, np.dtype("f4"), solves=False)
        u, out, p = work.buffers(2, len(shape))
        u[...] = np.random.default_rng(0).uniform(1, 9, u.shape)
        out[...] = 1
        p[...] = 0.1
        image = u.reshape(shape)
        result = out.reshape(shape)
        field = p.reshape(-1, *shape)
        self.run = {
            "convolve": lambda: work.blur.forward(u, out),
            "fourier": lambda: work.blur.forward(u, out),
            "ratio": lambda: poisson.ratio(u, work.constant(1), np.float32(1e-6), np.float32(0), out),
            "gradient": lambda: fd.kernels.gradient(image, field),
            "divergence": lambda: fd.kernels.divergence(field, result),
            "shrink": lambda: fd.kernels.shrink(field, 0, field),
            "chambolle": lambda: fd.kernels.chambolle(image, 1, field, result),
        }[kernel]
        self.time_call(kernel, size, count)

    def time_call(self, kernel: str, size: str, count: int) -> None:
        with threads.context(count):
            self.run()
