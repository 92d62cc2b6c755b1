"""Eigenvalues of the Hessian at a point. It knows no solver."""
