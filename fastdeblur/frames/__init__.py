"""Restoring one frame or tile under its channel's choices. Private."""

from .prepare import HAZE_SHARE, coarse_counts, haze_of, prepare_frame
from .solve import Outcome, Watcher, restore_frame
