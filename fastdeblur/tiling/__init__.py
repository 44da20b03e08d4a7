"""Images too large for memory, solved in overlapping tiles with Dask. Private."""
