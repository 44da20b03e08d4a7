"""The napari plugin. It uses only fastdeblur's public names. Private."""
