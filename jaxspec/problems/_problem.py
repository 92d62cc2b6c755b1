"""The type that every example returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An objective with its data: pass `fun`, `x0` and `args=args` to `jaxspec.minimize`.

    It is a pytree in which `fun` and `grade` are static. Instances of one example share `fun`, so
    those with equal shapes share compiled code. The constants hold on the whole space, and are
    None where no such constant is known.

    Attributes:
        fun: The objective, `fun(params, *args)`.
        x0: A starting point.
        args: The data.
        grade: At every point, at least this many eigenvalues of the Hessian are non-negative.
        hessian_lipschitz: L, with ‖∇²f(x) − ∇²f(y)‖ ≤ L‖x − y‖.
        quasi_self_concordance: M, with ∇³f(x)[u, u, v] ≤ M ⟨∇²f(x)u, u⟩ ‖v‖.
        strong_convexity: μ ≥ 0, with ∇²f(x) ⪰ μI.
    """

    fun: Callable[..., jax.Array] = dataclasses.field(metadata={"static": True})
    x0: Any
    args: tuple[Any, ...]
    grade: int = dataclasses.field(metadata={"static": True})
    hessian_lipschitz: jax.Array | None = None
    quasi_self_concordance: jax.Array | None = None
    strong_convexity: jax.Array | None = None
