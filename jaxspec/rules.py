"""Rules that choose the damping α of the step x⁺ = x − (H + αI)⁻¹ ∇f(x).

Pass one as `damping`. Below, g is the gradient, or the subgradient F′ when there is a prox.
Every constant may be traced.
"""

import chex

from jaxspec._checks import nonnegative as _nonnegative
from jaxspec._methods import damping as _damping
from jaxspec._methods.damping import Rule

__all__ = ["Rule", "adaptive", "cubic", "lipschitz", "quasi_self_concordant"]


def adaptive(*, initial: chex.Numeric | None = None) -> Rule:
    """Search for an α that gives the progress F(x) − F(x⁺) ≥ |g⁺|² / (8α).

    Each step halves the last α, then doubles it until the inequality holds. That costs about two
    gradients a step, and needs no constant of the problem.

    Args:
        initial: The first α to try. By default |g| / (1 + |x|).
    """
    if initial is not None:
        initial = _nonnegative("initial", initial, strict=True)
    return _damping.Adaptive(initial)


def lipschitz(L: chex.Numeric, sigma: chex.Numeric, delta: chex.Numeric = 0.0) -> Rule:
    """Use α = √(L |g| / 2) + σ + δ, for any function with a Lipschitz Hessian.

    Args:
        L: The Lipschitz constant of the Hessian.
        sigma: σ_τ, a bound on the size of every eigenvalue after the first `rank`.
        delta: δ, a bound on the error of the estimate H.
    """
    return _damping.GradientRegularised(_nonnegative("L", L), 0.0, _offset(sigma, delta))


def quasi_self_concordant(M: chex.Numeric, sigma: chex.Numeric, delta: chex.Numeric = 0.0) -> Rule:
    """Use α = M |g| + σ + δ, for convex functions such as logistic regression.

    Args:
        M: The constant of quasi-self-concordance.
        sigma: σ_τ, a bound on every eigenvalue after the first `rank`.
        delta: δ, a bound on the error of the estimate H.
    """
    return _damping.GradientRegularised(0.0, _nonnegative("M", M), _offset(sigma, delta))


def cubic(L: chex.Numeric | None = None, eta: chex.Numeric | None = None) -> Rule:
    """Use α = α* + η, whose rate does not depend on negative curvature.

    α* maximises −½⟨(H + (α + η) I)⁻¹ g, g⟩ − 2α³ / (3L²), and equals L |x⁺ − x| / 2. The guarantee
    holds at y = x + P (x⁺ − x), with P the projector onto the image of H. So a step costs a second
    gradient, at y, and `solve` may return y. The theory does not cover a prox.

    Args:
        L: The Lipschitz constant of the Hessian. None adapts it.
        eta: η, a bound on the positive eigenvalues after the first `rank`, plus the errors of H.
            None adapts it.
    """
    return _damping.Cubic(
        None if L is None else _nonnegative("L", L, strict=True),
        None if eta is None else _nonnegative("eta", eta),
    )


def _offset(sigma: chex.Numeric, delta: chex.Numeric) -> chex.Numeric:
    return _nonnegative("sigma", sigma) + _nonnegative("delta", delta)
