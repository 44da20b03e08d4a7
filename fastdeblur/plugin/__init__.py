"""The napari plugin. Private."""
