"""Least squares, curve fits and roots: their fronts on the driver, and their results."""
