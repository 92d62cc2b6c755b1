"""The optax front: the solvers' core behind optax's `init` and `update`."""
