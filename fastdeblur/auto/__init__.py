"""The choices made once for a channel: noise model, weight and prior. Private.

It reads crops of the image, and changes nothing.
"""
