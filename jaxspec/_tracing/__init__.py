"""Tracing the user's functions at each call, and reusing what was compiled for the same trace."""

from jaxspec._tracing.cache import compiled
from jaxspec._tracing.host import as_new
from jaxspec._tracing.leaves import is_data, is_staging, is_transformed, split_data
from jaxspec._tracing.program import capture, hoist, must_stay_visible, uncached

__all__ = [
    "as_new",
    "capture",
    "compiled",
    "hoist",
    "is_data",
    "is_staging",
    "is_transformed",
    "must_stay_visible",
    "split_data",
    "uncached",
]
