"""Pixels that are not data, found from the image alone. Private."""
