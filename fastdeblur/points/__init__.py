"""Stars and spots: peaks as narrow as the PSF, which are fitted one by one and drawn afresh. Private.

A prior on smoothness pays for a bright point by digging a ring round it, and for a faint one by
flattening it. So the default takes points out of the solve, as a known background.
"""
