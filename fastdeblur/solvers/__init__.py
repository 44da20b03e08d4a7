"""One loop, and one file for each solver that it runs. Private."""
