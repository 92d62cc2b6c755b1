"""`spectral_gd`, `spectral_lbfgs` and `gauss_newton`: each method's options, checked."""

from collections.abc import Callable, Sequence
from typing import Any

import chex
import optax

from jaxspec import _checks
from jaxspec._linalg import power
from jaxspec._methods import damping as damping_rules
from jaxspec._methods.augmented import Augmented
from jaxspec._methods.damping import Rule
from jaxspec._methods.gauss_newton import GaussNewton
from jaxspec._methods.gd import SpectralGD
from jaxspec._methods.lbfgs import MemoryOption, make_method
from jaxspec._problem import robust
from jaxspec._problem.constraints import Constraint
from jaxspec._problem.constraints import check as check_constraints
from jaxspec._problem.products import Hvp
from jaxspec._problem.terms.term import Term
from jaxspec._solve.solver import ConstrainedSolver, Solver, make_solver, make_squares_solver


def spectral_gd(
    fun: Callable[..., Any],
    rank: int = 3,
    *,
    damping: chex.Numeric | optax.Schedule | Rule | None = None,
    prox: Term | None = None,
    power_steps: int = 1,
    refresh_every: int = 1,
    warmup_steps: int = 4,
    power_tol: float | None = None,
    seed: int = 0,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Solver:
    """Return the paper's method, x⁺ = x − (H + αI)⁻¹ ∇f(x).

    H holds the Hessian's `rank` largest eigenpairs, with any negative eigenvalue set to zero. A
    hot-started power method tracks them. For speed, prefer `spectral_lbfgs`. Its `update` can be
    differentiated, in the damping, the params and the data.

    Args:
        fun: The objective, `fun(params, *args)`.
        rank: τ. Zero is gradient descent, and n or more is the regularised Newton method.
        damping: α: a number, an optax schedule, or a rule from `jaxspec.rules`. None means
            `rules.adaptive()`. Any α is raised for a step that would lead to NaN or inf.
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        power_steps: Steps of the power method in each refresh. Each is one block Hessian product.
        refresh_every: Refresh H once in so many steps.
        warmup_steps: Extra steps of the power method in the first refresh.
        power_tol: End a refresh early once every |H v − λ v| is within this share of the top |λ|.
        seed: Chooses the power method's random start.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian: "forward_over_reverse", "reverse_over_reverse",
            "finite_differences", or your own `hvp(params, vector, *args)`, such as a Gauss-Newton
            product. "auto" takes the first of the three that works.
        chunk_size: Multiply at most so many vectors at once, to save memory. By default all of
            them, unless an array inside the product would exceed 2²⁵ numbers. On a CPU, vectors
            that share next to no work go one at a time.

    Notes:
        - The state holds 2 · rank + 2 vectors, and one more with a prox or two with the cubic rule.
        - Once differences of f are lost in rounding, a rule measures the decrease from the
          gradients.
        - A prox, the cubic rule, finite differences, or a traced `power_steps` or `warmup_steps`
          leave `update` with forward derivatives alone. In a derivative, the number of a rule's
          trials is a constant, and equal eigenvalues of H are moved apart by √eps of themselves.
    """
    rule = damping_rules.Adaptive(None) if damping is None else damping_rules.checked(damping)
    if prox is not None and damping_rules.projects(rule):
        raise ValueError(
            "`damping=rules.cubic(...)` cannot be used with `prox`: its guarantee holds at "
            "projected points, which the theory defines only for smooth problems. "
            "Use rules.adaptive(), rules.lipschitz(...) or rules.quasi_self_concordant(...)."
        )
    schedule = power.Schedule(power_steps, warmup_steps, refresh_every, power_tol).checked()
    method = SpectralGD(_checks.static_count("rank", rank), rule, schedule, _checks.seed(seed))
    return make_solver(method, fun, prox, has_aux, hvp, chunk_size)


def spectral_lbfgs(
    fun: Callable[..., Any],
    rank: int | None = None,
    *,
    memory: MemoryOption = None,
    prox: Term | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    seed: int = 0,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Solver:
    """Return a quasi-Newton method that starts from (H + αI)⁻¹: the solver that `minimize` uses.

    It keeps as much curvature as pays beside a gradient: a dense matrix, up to 200 pairs, or 10.
    H is refreshed by one block Hessian product whenever progress is slow for what that costs, and
    is dropped while the top of the spectrum is flat. Params whose units differ widely are
    rescaled. After a failed line search it starts afresh.

    Args:
        fun: The objective, `fun(params, *args)`.
        rank: τ. None chooses up to 128 from the size of the params and the objective's cost, or 0
            where Hessian products would not pay, and keeps the basis within 2²⁶ numbers. A number
            fixes the state's layout for good, and runs textbook L-BFGS on top of H, unless
            `memory` is "auto".
        memory: How many pairs to keep. "auto" chooses by price, and keeps a matrix or any more
            than 10 pairs within 2²² numbers. None is 10 with a named rank, and otherwise "auto".
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        constraints: A `Constraint`, or a list of them. The steps are then those on an augmented
            Lagrangian. The state has `multipliers`, in one array, `violation`, and a flag
            `settled` that is set once the point is the answer.
        seed: Chooses the random start of the basis.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Notes:
        - The state holds rank + 2 · memory + 4 vectors, with n in place of 2 · memory for a matrix.
          A refresh needs room for a few more copies of the basis.
        - `rank=0` alone is plain L-BFGS. Under a term other than bounds, `l1` and `elastic_net`,
          the default is 10 pairs and a rank above 0. With constraints it may keep a matrix up to
          2,048 params.
        - `update` has forward derivatives alone.
    """
    method = make_method(rank, memory, seed)
    if (constraints := check_constraints(constraints)) is None:
        return make_solver(method, fun, prox, has_aux, hvp, chunk_size)
    if callable(hvp):
        raise ValueError(
            "`hvp` cannot be a function beside `constraints`, whose curvature it would leave out."
        )
    solver = make_solver(Augmented(method), fun, prox, has_aux, hvp, chunk_size)
    return ConstrainedSolver(**vars(solver), _constraints=constraints)


def gauss_newton(
    residuals: Callable[..., Any],
    *,
    loss: str | None = None,
    loss_scale: chex.Numeric = 1.0,
    prox: Term | None = None,
    has_aux: bool = False,
    matrix_free: bool | None = None,
) -> Solver:
    """Return the Levenberg-Marquardt method, x⁺ = x − (JᵀJ + α D²)⁻¹ Jᵀr, with an adaptive α.

    D holds the norms of the Jacobian's columns, so the params' units do not matter. A formed
    Jacobian comes with a secant estimate of the rest of the Hessian, for large residuals. Without
    one, conjugate gradients find the step, with the top eigenpairs of JᵀJ as their preconditioner.

    Args:
        residuals: `residuals(params, *args)`, as in `least_squares`.
        loss: A robust loss, as in `least_squares`.
        loss_scale: The size of a residual from which that takes effect.
        prox: A term ψ from `jaxspec.prox`. Bounds, `l1` and `elastic_net` are fast.
        has_aux: Whether the function returns `(residuals, aux)`.
        matrix_free: Whether to do without the Jacobian. None forms it where that pays, within 2²⁵
            numbers or 32 columns. True or False fixes the state's layout for good.
    """
    method = GaussNewton(None if matrix_free is None else _checks.flag("matrix_free", matrix_free))
    return make_squares_solver(method, residuals, robust.check(loss, loss_scale), prox, has_aux)
