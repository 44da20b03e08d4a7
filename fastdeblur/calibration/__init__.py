"""The stage that settles each channel's PSF: from a spec or a file, and then against the image. Private.

It reads only crops of the image, solves only those, and writes nothing.
"""
