"""What users state and what they get: settings, priors, findings and results. Private.

It knows nothing of grids or solvers.
"""
