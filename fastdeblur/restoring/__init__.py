"""The stage that solves: a calibrated job's frames, from pixels to pixels. Private.

It makes no choice that frames or tiles must share, opens no file, and writes only to the output array.
"""
