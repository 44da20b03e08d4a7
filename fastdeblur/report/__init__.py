"""Shows a result: its residuals, resolution and picture. It changes nothing. Private."""
