"""A job: its axes, channels and memory; its calibration; and its frames or tiles, solved. Private."""

from .checkpoint import Checkpoint
from .conversion import Conversion, sites
from .detector import detector_for
from .frames import Maps, Outcome, prepare_frame, restore_frame
from .job import Channel, Job
from .layout import Layout, checked_channel_axis
from .series import Warm, restore_frames
from .tiles import room_in
from .verdicts import failures, fault_findings
