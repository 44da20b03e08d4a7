"""The simulator that the default learns from, and the learning. `tools/train.py` runs it."""
