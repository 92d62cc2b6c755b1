"""A tqdm bar, fed by Python between runs of steps or from inside a compiled loop."""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes


class Bar:
    """One bar for each run, however many lanes it has."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("`progress=True` needs tqdm: pip install tqdm") from error
        self._open = tqdm
        self._bar: Any = None
        self._lock = threading.Lock()  # Threads that run one `jit` share its bar.

    def show(self, step: Any, total: Any, grad_norm: Any, *, last: bool = False) -> None:
        """Show what `summary` gives, and close the bar after the last."""
        with self._lock:
            if self._bar is None:
                self._bar = self._open(total=int(total), unit="step", desc="jaxspec")
            self._bar.total = int(total)
            self._bar.set_postfix_str(f"grad_norm={float(grad_norm):.2e}", refresh=False)
            self._bar.update(int(step) - self._bar.n)
        if last:
            self.close()

    def close(self) -> None:
        """Close the bar, if it is open."""
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None


def summary(step: jax.Array, total: Any, grad_norm: jax.Array) -> tuple[jax.Array, ...]:
    """Return the largest of each over the lanes."""
    shown = step, jnp.asarray(total), jnp.where(jnp.isnan(grad_norm), 0, grad_norm)
    return tuple(map(lanes.highest, shown))


class FedBar:
    """A bar that a compiled loop feeds through callbacks."""

    def __init__(self) -> None:
        self._bar = Bar()

    def update(self, step: jax.Array, total: Any, grad_norm: jax.Array, last: bool = False) -> None:
        """Show the step and the largest gradient norm."""
        show = functools.partial(self._bar.show, last=last)
        jax.debug.callback(show, *summary(step, total, grad_norm))
