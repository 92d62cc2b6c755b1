"""Ready-made optax optimisers: `sgd` for minibatches, and `lbfgs` for a fixed objective."""

from jaxspec._optax.lbfgs import lbfgs
from jaxspec._optax.sgd import sgd

__all__ = ["lbfgs", "sgd"]
