"""An array or a file from start to end, as `run.restore_file` tells it. Private but for `deblur_file`."""
