"""Tracing the user's functions at each call, and reusing what was compiled for the same trace."""

from jaxspec._tracing.cache import Runner, bound, capture, compiled, uncached
from jaxspec._tracing.derivatives import differentiated_as, forward_only
from jaxspec._tracing.hoisting import (
    Batch,
    hoist,
    show_to_checkify,
    with_vmap_rule,
    without_derivatives,
)
from jaxspec._tracing.leaves import (
    as_new,
    derivatives_around,
    is_data,
    is_staging,
    is_transformed,
    jax_arrays,
    may_be_sharded,
    split_data,
)

__all__ = [
    "Batch",
    "Runner",
    "as_new",
    "bound",
    "capture",
    "compiled",
    "derivatives_around",
    "differentiated_as",
    "forward_only",
    "hoist",
    "is_data",
    "is_staging",
    "is_transformed",
    "jax_arrays",
    "may_be_sharded",
    "show_to_checkify",
    "split_data",
    "uncached",
    "with_vmap_rule",
    "without_derivatives",
]
