"""A job: its axes, channels and memory; its calibration; and its frames or tiles, solved. Private."""

from .checkpoint import Checkpoint
from .conversion import Conversion, detector_for, sites
from .frames import Outcome, Warm, failures, pose, restore_frames
from .job import Channel, Job
from .layout import Layout, checked_channel_axis
from .tiles import room_in
