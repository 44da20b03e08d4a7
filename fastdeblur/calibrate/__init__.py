"""From an image and its options to a `Calibration`: every choice that restoring it needs. Private.

`plan` uses the image's metadata alone. `calibrate` then looks at its pixels.
"""

from .channels import calibrate, for_channels
from .choices import Calibration, Channel
from .frames import for_frame, for_frames
from .plan import plan
