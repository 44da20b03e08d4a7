"""The stage that inspects: pixels that are not data, found from the image alone. Private.

It gives masks and findings, and never changes the caller's pixels.
"""
