"""The grid, and the linear operators on it. Private."""
