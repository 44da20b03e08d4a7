"""What is learnt from an image before it is solved: its noise, its flaws, and whether its PSF can be right.

Private. All of it is made on a few crops, once for a channel, and serves all its frames and tiles.
"""
