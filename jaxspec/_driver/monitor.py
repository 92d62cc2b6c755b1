"""Everything that follows a run from outside: its bar, the user's functions, and Ctrl-C."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._driver import interrupt
from jaxspec._driver.progress import Bar
from jaxspec._driver.watch import Step
from jaxspec._linalg import lanes
from jaxspec._linalg.vector import Vector
from jaxspec._objective.cost import Cost
from jaxspec._objective.masks import Masks
from jaxspec._objective.space import Params
from jaxspec._solvers.lbfgs import prices
from jaxspec._step.problem import Point

# Between two looks for Ctrl-C, in the units of `Cost`: about 30 ms, beside which a look is cheap.
_POLL_PERIOD = 3e7


class _Polling(NamedTuple):
    """How a loop looks for Ctrl-C."""

    is_on: Any  # traced, so that all threads share one program
    every: int  # in steps of the solver


class Monitor(NamedTuple):
    """The parts that were asked for. With none, it adds nothing to the program."""

    bar: Bar | None
    watch: Callable[[jax.Array, Point, jax.Array], jax.Array] | None
    polling: _Polling | None

    def should_stop(
        self, num_steps: jax.Array, point: Point, active: jax.Array, price: int = 1
    ) -> jax.Array:
        """Report a step that cost about `price` of the solver's, in the lanes that took one."""
        stop = jnp.array(False) if self.watch is None else self.watch(num_steps, point, active)
        if self.polling is not None:
            step = lanes.highest(jnp.where(active, num_steps, 0))
            due = (
                self.polling.is_on & (step > 0) & (step % max(self.polling.every // price, 1) == 0)
            )
            flag = jax.ShapeDtypeStruct((), bool)
            stop |= jax.lax.cond(due, lambda: jax.pure_callback(_poll, flag, step), lambda: due)
        return stop


class Observers(NamedTuple):
    """What the user asked for, as a pytree for `compiled`."""

    progress: bool
    has_callback: bool
    watcher: Any  # from `Watch.captured`
    polls: Any  # from `interrupt.polls`

    def monitor(
        self, view: Callable[[Vector], tuple[Params, Any]], fixed: Masks, cost: Cost, size: int
    ) -> Monitor:
        """Return the monitor, given the map from a vector to its params and aux."""

        def watch(num_steps: jax.Array, point: Point, active: jax.Array) -> jax.Array:
            step = Step(num_steps, point.loss, point.grad_norm, *view(point.x))
            return self.watcher(step, active, fixed)

        every = max(int(_POLL_PERIOD / prices.plain_step(cost, size)), 1)
        return Monitor(
            Bar() if self.progress else None,
            None if self.watcher is None else watch,
            None if self.polls is None else _Polling(self.polls, every),
        )


def _poll(step: Any) -> np.bool_:
    return np.bool_(interrupt.was_interrupted())
