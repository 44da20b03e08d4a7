"""The stage that plans: which axes are blurred, what each channel shares, and the memory needed. Private.

It looks at shapes and settings, never at pixels.
"""
