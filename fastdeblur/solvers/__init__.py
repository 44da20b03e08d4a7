"""What solvers work on, one loop, and one file for each solver that it runs. Private.

Its inputs have been checked. It works in photons, in a workspace's buffers.
"""

from .default import PASSES, Learned, undrawn
from .em import AcceleratedEM
from .frame import Camera, Frame, Source
from .haze import Haze, binned, coarse_bytes, solve_haze
from .loop import Run, iterate
from .problem import Photons, Problem
from .richardson_lucy import AcceleratedLucy
from .task import Residuals, Starts, Task
