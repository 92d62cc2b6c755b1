"""A tqdm bar fed from inside the compiled loop."""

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

    def update(self, step: jax.Array, limit: Any, grad_norm: jax.Array, active: jax.Array) -> None:
        """Show the step and the largest gradient norm, and close once no lane is active."""
        shown = step, jnp.asarray(limit), jnp.where(jnp.isnan(grad_norm), 0, grad_norm), active
        jax.debug.callback(self._show, *map(lanes.highest, shown))

    def _show(self, step: Any, limit: Any, grad_norm: Any, active: Any) -> None:
        if self._bar is None or int(step) == 1:
            self._bar = self._open(total=int(limit), unit="step", desc="jaxspec")
        self._bar.set_postfix_str(f"grad_norm={float(grad_norm):.2e}", refresh=False)
        self._bar.update(int(step) - self._bar.n)
        if not active:
            self._bar.total = self._bar.n
            self._bar.close()
