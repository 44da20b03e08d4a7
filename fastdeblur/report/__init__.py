"""A result, with its notes, residuals, resolution and picture. Private but for `Result`."""
