"""From a file to a file, as `run.restore_file` tells it. Private but for `deblur_file`.

Only `outputs` writes what a user sees, and only whole.
"""
