"""Values, gradients and Hessian products of the user's function. It knows no method."""
