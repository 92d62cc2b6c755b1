"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._methods.method import Work
from jaxspec._problem import parts
from jaxspec._problem.problem import Point
from jaxspec._problem.space import Params
from jaxspec._status import FOR_CONSTRAINTS, FOR_MINIMA, Advice, Status

_SHOWN = "value violation grad_norm tol num_steps num_grads num_hvps min_eigenvalue".split()  # noqa: SIM905


class History(NamedTuple):
    """The course of a solve: entry k is after k steps, of `max_steps + 1` entries.

    After `num_steps`, the floats are NaN (zero under `jax.debug_nans`) and the counts are zero.

    Attributes:
        value: f + ψ.
        grad_norm: The norm of the gradient, or of F′ with a prox.
        damping: The α of the step that led there, or zero for one that the solver did not take.
        num_grads: Gradients so far.
        num_hvps: Hessian-vector products so far.
    """

    value: jax.Array
    grad_norm: jax.Array
    damping: jax.Array
    num_grads: jax.Array
    num_hvps: jax.Array

    @classmethod
    def _blank(cls, max_steps: int, padding: Any, dtype: Any) -> "History":
        floats, counts = jnp.full(max_steps + 1, padding, dtype), jnp.zeros(max_steps + 1, "int32")
        return cls(floats, floats, floats, counts, counts)

    def _with_entry(self, point: Point, damping: Any, work: Work, flag: jax.Array) -> "History":
        def write(row: jax.Array, new: Any) -> jax.Array:
            return row.at[work.num_steps].set(jnp.where(flag, new, row[work.num_steps]))

        entry = point.loss, point.grad_norm, damping, work.num_grads, work.num_hvps
        return History(*map(write, self, entry))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of `minimize` or `solve`. A pytree: under `vmap` each field gains a lane axis.

    Attributes:
        params: The point that met `tol`, or else the best finite point seen.
        value: f + ψ there.
        grad_norm: The Euclidean norm of the gradient there, or of the subgradient F′ with a prox.
            With `constraints` it is that of the Lagrangian's gradient and, beside it, the distance
            of each violated or active constraint from its bound.
        tol: The tolerance given. Otherwise the default target, raised to `grad_norm` if the point
            passed above it, or zero if it failed below it (−1 if its gradient is zero).
        num_steps: Steps taken by this call.
        num_grads: Gradients evaluated by this call.
        num_hvps: Hessian-vector products made by this call. A block of τ counts as τ.
        status: A `Status` code.
        success: Whether `grad_norm <= tol`, and with `escape_saddles` whether it is no saddle.
        aux: What `fun` returns beside the loss at `params`, with `has_aux=True`.
        history: A `History`, with `history=True`.
        state: The solver's last state, to resume from.
        min_eigenvalue: With `escape_saddles`, an estimate of the Hessian's least eigenvalue at
            `params`. With a prox it is among the directions left free, and inf if there are none.
        multipliers: With `constraints`, a λ for each, shaped like them, so that ∇f + Σ λ ∇c = 0.
            It is positive at an upper bound, negative at a lower one, and zero between them.
        violation: With `constraints`, the most by which any is violated, in its own units.
    """

    params: Params
    value: jax.Array
    grad_norm: jax.Array
    tol: jax.Array
    num_steps: jax.Array
    num_grads: jax.Array
    num_hvps: jax.Array
    status: jax.Array
    success: jax.Array
    aux: Any
    history: History | None
    state: Any
    # These are no fields, so that a stored result keeps its structure. The subclasses make them so.
    min_eigenvalue = cast(Any, None)
    multipliers = cast(Any, None)
    violation = cast(Any, None)

    @property
    def message(self) -> str:
        """The status in words, with what to try. For a batch, one line for each status in it."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        batched = np.ndim(self.status) > 0
        finite = (np.isfinite(self.value) & np.isfinite(self.grad_norm))[
            np.asarray(self.status) == Status.NON_FINITE
        ]
        advice = self._advice()
        messages = dict(advice.messages)
        if finite.all() or not finite.any():
            messages[Status.NON_FINITE] = advice.ran_off if finite.all() else advice.bad_start
        elif advice is not FOR_MINIMA:
            messages[Status.NON_FINITE] = f"{advice.bad_start} In other lanes: {advice.ran_off}"
        return "\n".join(
            f"{status.name}{f' in {count} of {counts.sum()}' * batched}: "
            + messages.get(status, status.message)
            for status, count in zip(map(Status, codes), counts, strict=True)
        )

    def _advice(self) -> Advice:
        return FOR_MINIMA

    def _lines(self) -> dict[str, Params]:
        """Return the trees like the params that `repr` shows."""
        return {"params": self.params}

    def __repr__(self) -> str:
        if _checks.is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Result(status={self.status!r}, ...)"
        lines = self.message.splitlines()
        for name in _SHOWN:
            if (numbers := getattr(self, name)) is not None:
                lines.append(f"{name:<10} {_span(np.asarray(numbers))}")
        lines += [f"{name:<10} {_brief(tree)}" for name, tree in self._lines().items()]
        return "Result(\n  " + "\n  ".join(lines) + "\n)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExaminedResult(Result):
    """The result of a solve with `escape_saddles`."""

    min_eigenvalue: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ConstrainedResult(Result):
    """The result of a solve with `constraints`."""

    multipliers: Any
    violation: jax.Array

    def _advice(self) -> Advice:
        return FOR_CONSTRAINTS

    def _lines(self) -> dict[str, Params]:
        return super()._lines() | {"multipliers": self.multipliers}


def _span(values: np.ndarray) -> str:
    ends = [values.min(), values.max()] if values.size else []
    return " to ".join(dict.fromkeys(f"{end:.7g}" for end in ends))


def _brief(params: Params) -> str:
    params = parts.numbers(params)
    leaves = jax.tree.leaves(params)
    if len(leaves) > 8:
        return f"{len(leaves)} arrays, {sum(leaf.size for leaf in leaves)} numbers"
    small = sum(leaf.size for leaf in leaves) <= 8
    shown = jax.tree.map(
        lambda x: " ".join(str(np.asarray(x)).split()) if small else f"{x.dtype}{list(x.shape)}",
        params,
    )
    return str(shown).replace("'", "")
