"""The stage that assesses: a result's notes, residuals, resolution and picture. Private.

It reads the input and the result, and changes neither.
"""
