"""What follows a run from outside: its history, its bar, the user's functions, and the clock."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._problem.problem import Answer, Point
from jaxspec._solve.progress import FedBar
from jaxspec._solve.result import History


class Monitor(NamedTuple):
    """What the compiled loop calls at each step. With no part, it adds nothing to the program."""

    bar: FedBar | None
    watch: Callable[[jax.Array, Point, jax.Array], jax.Array] | None

    def should_stop(self, num_steps: jax.Array, point: Point, active: jax.Array) -> jax.Array:
        """Report a step, in the lanes that took one."""
        return jnp.array(False) if self.watch is None else self.watch(num_steps, point, active)


class Latest(NamedTuple):
    """The last step since the run was resumed."""

    num_steps: jax.Array  # zero if there was none
    point: Answer


class Log(NamedTuple):
    """What every loop of a run carries. Each part is None unless it is needed."""

    history: History | None
    allowance: Any = None  # the gradients and products left before a pause, the same in all lanes
    latest: Latest | None = None

    @property
    def has_time(self) -> Any:
        """Whether the run may go on without a pause."""
        return True if self.allowance is None else self.allowance > 0

    def after(self, work: Any) -> "Log":
        """Return it after a step that took so many gradients and products, counted as 1 or more."""
        if self.allowance is None:
            return self
        return self._replace(allowance=self.allowance - lanes.highest(jnp.maximum(work, 1)))

    def with_entry(self, number: jax.Array, entry: History, flag: jax.Array) -> "Log":
        """Return it with an entry of the history written where the flag is set."""
        if self.history is None:
            return self
        history = jax.tree.map(
            lambda row, new: row.at[number].set(jnp.where(flag, new, row[number])),
            self.history,
            entry,
        )
        return self._replace(history=history)

    def with_step(self, number: jax.Array, point: Point, flag: jax.Array) -> "Log":
        """Return it with a step as the latest where the flag is set."""
        if self.latest is None:
            return self
        latest = lanes.select(flag, Latest(number, Answer.at(point)), self.latest)
        return self._replace(latest=latest)
