"""The problem, one loop, and the solvers that it runs: in photons, in a workspace's buffers. Private."""

from .backends import backend_for
from .em import AcceleratedEM
from .frame import Camera, Frame, Source
from .haze import Haze, binned, coarse_bytes, solve_haze, solve_haze_over_sky
from .learned.mixer import Learned
from .loop import Run, iterate
from .problem import Photons, Problem
from .richardson_lucy import AcceleratedLucy
from .task import Backend, Residuals, Solution, Starts, Task
