"""The formats that microscopes save, each through its own reader. They are written out as OME-TIFF."""
