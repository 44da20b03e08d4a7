"""From a file to a file: metadata, PSF, solve, record and report. Private but for `deblur_file`."""
