"""A trust-region Newton method with bounds, for controls that are given by coefficients."""
