"""Several frames made into one, with a depth for each pixel: a frame's neighbours, or a night's exposures."""
