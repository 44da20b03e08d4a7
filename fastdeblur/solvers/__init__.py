"""What solvers work on, one loop, and one file for each solver that it runs. Private.

Its inputs have been checked. It works in photons, in a workspace's buffers.
"""
