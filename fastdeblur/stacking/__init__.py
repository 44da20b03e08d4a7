"""Several frames made into one: a frame's neighbours, or a night's exposures."""
