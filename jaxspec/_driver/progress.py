"""A tqdm bar fed from inside the compiled loop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes


class Bar:
    """One bar for each run of a program, however many lanes it has."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("`progress=True` needs tqdm: pip install tqdm") from error
        self._open = tqdm
        self._bar: Any = None

    def update(self, step: jax.Array, limit: Any, grad_norm: jax.Array) -> None:
        """Show the step and the largest gradient norm."""
        self._send(step, jnp.asarray(limit), grad_norm, last=False)

    def close(self, step: jax.Array, grad_norm: jax.Array) -> None:
        """Show the last step as the total, and close."""
        self._send(step, step, grad_norm, last=True)

    def _send(self, step: jax.Array, total: jax.Array, grad_norm: jax.Array, *, last: bool) -> None:
        shown = step, total, jnp.where(jnp.isnan(grad_norm), 0, grad_norm)
        jax.debug.callback(functools.partial(self._show, last), *map(lanes.highest, shown))

    def _show(self, last: bool, step: Any, total: Any, grad_norm: Any) -> None:
        if self._bar is None:
            self._bar = self._open(total=int(total), unit="step", desc="jaxspec")
        self._bar.total = int(total)
        self._bar.set_postfix_str(f"grad_norm={float(grad_norm):.2e}", refresh=False)
        self._bar.update(int(step) - self._bar.n)
        if last:
            self._bar.close()
            self._bar = None
