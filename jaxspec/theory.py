"""The paper's bounds on the number of steps, and its rules for grades.

Each step bound is named after the damping rule that it covers. The arguments are concrete numbers
and the results Python integers, since a bound easily overflows a JAX integer: call these functions
outside `jit`. Upper bounds on the constants, and a lower bound on μ, give valid results. The
bounds are for the worst case, and can be far above the steps taken.
"""

import math
import numbers
from typing import SupportsFloat

__all__ = [
    "affine_grade",
    "cubic_steps",
    "lipschitz_steps",
    "quasi_self_concordant_steps",
    "soft_maximum_grade",
    "sum_grade",
]


def lipschitz_steps(
    *,
    gap: SupportsFloat,
    grad_norm: SupportsFloat,
    tol: SupportsFloat,
    L: SupportsFloat,
    sigma: SupportsFloat,
    delta: SupportsFloat = 0.0,
) -> int:
    """Return the steps within which `rules.lipschitz` finds a point with ‖∇f‖ ≤ ε.

    K = ⌈8F (√(L/2) / ε^1.5 + (σ + δ) / ε²) + 2 ln(‖∇f(x₀)‖ / ε)⌉.

    The grade of f must be at least the solver's rank τ. With a composite term ψ, the bound holds
    for f + ψ and its subgradient F′.

    Args:
        gap: F = f(x₀) − inf f.
        grad_norm: ‖∇f(x₀)‖.
        tol: ε > 0.
        L: The Lipschitz constant of the Hessian.
        sigma: σ, a bound on the magnitude of every eigenvalue after the top τ, at every point.
        delta: δ, a bound on the distance from H to the Hessian's top-τ part, at every step.

    Returns:
        K, or 0 if the start meets the tolerance.
    """
    gap, grad_norm, L, sigma, delta = _non_negative(
        gap=gap, grad_norm=grad_norm, L=L, sigma=sigma, delta=delta
    )
    tol = _tolerance(tol)
    if grad_norm <= tol:
        return 0
    descent = 8 * gap * (math.sqrt(L * tol / 2) + sigma + delta) / tol / tol
    return _ceil(descent + 2 * math.log(grad_norm / tol))


def cubic_steps(
    *, gap: SupportsFloat, tol: SupportsFloat, L: SupportsFloat, eta: SupportsFloat
) -> int:
    """Return the steps within which `rules.cubic` finds a projected point y with ‖∇f(y)‖ ≤ ε.

    K = ⌈2F (3√(2L) / ε^1.5 + 16η / ε²)⌉.

    The grade of f must be at least the solver's rank τ. Negative eigenvalues do not enter. The
    bound does not cover a composite term.

    Args:
        gap: F = f(x₀) − inf f.
        tol: ε > 0.
        L: The Lipschitz constant of the Hessian.
        eta: η ≥ σ⁺ + δ + δ₋. σ⁺ bounds the positive eigenvalues after the top τ, δ the error in H,
            and δ₋ the Hessian's negative part on the range of H.

    Returns:
        K, which is 0 only if the gap is.
    """
    gap, L, eta = _non_negative(gap=gap, L=L, eta=eta)
    tol = _tolerance(tol)
    steps = _ceil(2 * gap * (3 * math.sqrt(2 * L * tol) + 16 * eta) / tol / tol)
    # With L = η = 0 the formula gives 0, but the exact Newton step still has to be taken.
    return max(steps, 1) if gap > 0 else 0


def quasi_self_concordant_steps(
    *,
    gap: SupportsFloat,
    grad_norm: SupportsFloat,
    diameter: SupportsFloat,
    tol: SupportsFloat,
    M: SupportsFloat,
    mu: SupportsFloat,
    sigma: SupportsFloat,
    delta: SupportsFloat = 0.0,
) -> int:
    """Return the steps after which `rules.quasi_self_concordant` has f − min f ≤ ε, for convex f.

    K = 4⌈(MD + (σ + δ) / (2μ)) ln(F / ε) + ln(‖∇f(x₀)‖ D / ε)⌉.

    With μ = 0, D²/ε takes the place of 1/(2μ). The paper's remark on that case adds a regulariser
    and gives only an order of growth. Its proof needs none: it uses μ only in ‖∇f‖² ≥ 2μ(f − min
    f), and convexity gives ‖∇f‖² ≥ (ε/D²)(f − min f) until the tolerance is met. The result has a
    factor ln(F / ε) on the D²/ε term that the remark lacks.

    With a composite term ψ, the bound holds for f + ψ and its subgradient F′.

    Args:
        gap: F = f(x₀) − min f.
        grad_norm: ‖∇f(x₀)‖.
        diameter: D, the greatest distance from the minimiser to a point with f ≤ f(x₀).
        tol: ε > 0. Unlike a solver's `tol`, it bounds the value and not the gradient.
        M: The constant of quasi-self-concordance.
        mu: μ ≥ 0, the constant of strong convexity.
        sigma: σ, a bound on every eigenvalue after the top τ, at every point.
        delta: δ, a bound on the distance from H to the Hessian's top-τ part, at every step.

    Returns:
        K, or 0 if the start meets the tolerance.
    """
    gap, grad_norm, diameter, M, mu, sigma, delta = _non_negative(
        gap=gap, grad_norm=grad_norm, diameter=diameter, M=M, mu=mu, sigma=sigma, delta=delta
    )
    tol = _tolerance(tol)
    # By convexity, ‖∇f(x₀)‖ D bounds the gap too.
    if min(gap, grad_norm * diameter) <= tol:
        return 0
    flatness = 1 / (2 * mu) if mu > 0 else diameter * diameter / tol
    condition = M * diameter + (sigma + delta) * flatness
    return 4 * _ceil(condition * math.log(gap / tol) + math.log(grad_norm * diameter / tol))


def sum_grade(*grades: int, size: int) -> int:
    """Return a grade of a sum of functions: i + j − n for two of grades i and j.

    Args:
        *grades: A grade of each term. That of a convex term is n, and costs the sum nothing.
        size: The number of variables n.

    Returns:
        The grade, or 0 where the rule proves nothing.
    """
    size = _integer("size", size, 1)
    if not grades:
        raise ValueError("grades must hold at least one grade.")
    return max(0, size - sum(size - _integer("grades", grade, 0, size) for grade in grades))


def soft_maximum_grade(*grades: int, size: int) -> int:
    """Return a grade of ln(exp f₁ + … + exp fₖ). The rule is that of `sum_grade`.

    Args:
        *grades: A grade of each function.
        size: The number of variables n.

    Returns:
        The grade, or 0 where the rule proves nothing.
    """
    return sum_grade(*grades, size=size)


def affine_grade(grade: int, *, rows: int, columns: int) -> int:
    """Return a grade of x ↦ f(Ax + b): m − n + τ, for any A of shape (n, m).

    Args:
        grade: A grade τ of f.
        rows: n, the number of variables of f.
        columns: m, the number of variables of the new function.

    Returns:
        The grade, or 0 where the rule proves nothing.
    """
    rows, columns = _integer("rows", rows, 1), _integer("columns", columns, 1)
    return max(0, columns - rows + _integer("grade", grade, 0, rows))


def _non_negative(**values: SupportsFloat) -> list[float]:
    checked = []
    for name, value in values.items():
        try:
            finite = math.isfinite(value)
        except TypeError:
            raise TypeError(f"{name} must be a concrete real number, got {value!r}.") from None
        if not finite or float(value) < 0:
            raise ValueError(f"{name} must be finite and non-negative, got {value}.")
        checked.append(float(value))
    return checked


def _tolerance(tol: SupportsFloat) -> float:
    (tol,) = _non_negative(tol=tol)
    if tol == 0:
        raise ValueError("tol must be positive, got 0.")
    return tol


def _integer(name: str, value: int, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not minimum <= int(value) <= maximum:
        raise ValueError(f"{name} must lie in [{minimum}, {maximum}], got {value}.")
    return int(value)


def _ceil(steps: float) -> int:
    if not math.isfinite(steps):
        raise OverflowError("The bound is too large for a float: raise tol.")
    return math.ceil(steps)
