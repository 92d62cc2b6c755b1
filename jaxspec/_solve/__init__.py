"""The loop around a solver: stopping, results and implicit gradients."""
