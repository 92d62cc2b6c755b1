"""The paper's preconditioner as an optax transformation."""

import numbers
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from jaxspec import _checks
from jaxspec._linalg import lanes, lowrank, power, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.power import Eigenbasis
from jaxspec._linalg.vector import Vector
from jaxspec._methods import backtracking
from jaxspec._methods import damping as damping_rules
from jaxspec._methods.damping import Rule
from jaxspec._methods.method import CANNOT_UNROLL
from jaxspec._optax import chain, default_damping, front
from jaxspec._optax.arguments import ValueFn
from jaxspec._optax.core import Call
from jaxspec._problem.problem import point_from
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Space
from jaxspec._tracing import forward_only


class ScaleBySpectralState(NamedTuple):
    """The state of `scale_by_spectral`. Its fields are a stored format."""

    count: jax.Array  # type: ignore[assignment]
    basis: Eigenbasis | None  # None at rank 0 with a given damping
    warm: jax.Array  # whether the basis has seen a finite Hessian product
    damping: jax.Array  # the latest α
    estimates: jax.Array  # what an adaptive rule remembers
    noise: jax.Array  # the rounding error that it has seen in the loss


class ScaleBySpectral(NamedTuple):
    """The method and its options."""

    rank: int
    damping: Rule | optax.Schedule | None
    schedule: power.Schedule
    seed: Any
    undamped: bool

    def init(self, space: Space, x: Vector, like: Any = None) -> ScaleBySpectralState:
        if like is None and self.undamped and self.rank < space.size:
            raise ValueError(
                f"`damping` of zero leaves H + αI singular unless `rank` is {space.size}, the "
                "number of params. Give a positive number, or None for an estimate."
            )
        # One pair more tells where the rest of the spectrum begins.
        rank, zero = min(self.rank + (self.damping is None), space.size), jnp.zeros((), space.dtype)
        return ScaleBySpectralState(
            count=jnp.int32(0) if like is None else like.count,
            basis=power.init(x, rank, self.seed) if rank else None,
            warm=jnp.array(False),
            damping=zero,
            estimates=damping_rules.no_estimates(space.dtype),
            noise=zero,
        )

    def update(self, call: Call, state: ScaleBySpectralState) -> tuple[Vector, Any]:
        objective, unrolls = call.problem.objective, not damping_rules.projects(self.damping)
        if state.basis is not None:
            unrolls &= self.schedule.most is not None and objective.is_smooth(call.x)
        if not unrolls:
            return forward_only(lambda: self._update(call, state, smooth=False), CANNOT_UNROLL)
        return self._update(call, state, smooth=True)

    def _update(
        self, call: Call, state: ScaleBySpectralState, *, smooth: bool
    ) -> tuple[Vector, Any]:
        rule = None if self.damping is None else damping_rules.at_step(self.damping, state.count)
        if rule is not None and rule._searches:
            call = chain.with_gradient(call)
        if state.basis is not None:
            state = self._refresh(call, state, state.basis, self.schedule.most if smooth else None)
        curvature = power.positive_part(state.basis)
        if rule is None:
            assert state.basis is not None
            direction, damping = default_damping.solve(
                *default_damping.split(state.basis, self.rank), call.x, call.updates
            )
        elif rule._searches:
            direction, damping, state = _search(rule, call, state, curvature, smooth)
        else:
            damping = _choose(rule, call, curvature)
            direction = lowrank.solve(curvature, damping, call.updates)
        damping = jnp.where(jnp.isfinite(damping), damping, state.damping)
        state = state._replace(count=optax.safe_increment(state.count), damping=damping)
        return vector.without(chain.frozen(call), direction), state

    def _refresh(
        self, call: Call, state: ScaleBySpectralState, old: Eigenbasis, most: int | None
    ) -> ScaleBySpectralState:
        basis, _ = power.iterate(
            lambda vectors: chain.hessian_times(call, vectors),
            old,
            # A warm-up that met a bad batch is tried again.
            self.schedule.steps(jnp.where(state.warm, state.count, 0)),
            tol=self.schedule.power_tol,
            most=most,
        )
        warm = lanes.branch(
            ~state.warm,
            lambda: state.warm | ~vector.equal(basis.images, old.images),
            lambda: state.warm,
        )
        return state._replace(basis=basis, warm=warm)


def _choose(rule: Rule, call: Call, curvature: LowRank | None) -> jax.Array:
    """Return α for a rule that needs no trial."""
    gradient, dtype = call.updates if call.gradient is None else call.gradient, vector.dtype(call.x)
    point = point_from(call.x, jnp.zeros((), dtype), gradient)
    damping = rule._damping(damping_rules.no_estimates(dtype), point, curvature)
    return jnp.maximum(damping, damping_rules.least(dtype))


def _search(
    rule: Rule, call: Call, state: ScaleBySpectralState, curvature: LowRank | None, smooth: bool
) -> tuple[Vector, jax.Array, ScaleBySpectralState]:
    """Find α by trying the paper's step on the chain's objective, and apply it to the updates."""
    problem, point, _ = chain.read(call, ignores_clipping=False)
    point = point._replace(noise=state.noise)
    search = backtracking.search_smoothly if smooth else backtracking.search
    step = search(rule, problem, point, curvature, state.estimates, point.finite)
    direction = lowrank.solve(curvature, step.damping, call.updates)
    return (
        lanes.select(step.succeeded, direction, vector.scale(0, call.updates)),
        jnp.where(point.finite, step.damping, state.damping),
        state._replace(estimates=step.estimates, noise=step.point.noise),
    )


def scale_by_spectral(
    rank: int = 3,
    damping: chex.Numeric | optax.Schedule | Rule | None = None,
    *,
    power_steps: int = 1,
    refresh_every: int = 1,
    warmup_steps: int = 4,
    power_tol: float | None = None,
    seed: int = 0,
    value_fn: ValueFn | None = None,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Return the transformation g ↦ (H + αI)⁻¹ g, with H the Hessian's top eigenpairs.

    Chained with `optax.scale(-1)`, it takes the steps of `spectral_gd`. Call it as
    `tx.update(grads, opt_state, params, value_fn=loss, **batch)`: each keyword that the signature
    of `loss` names is passed on to it. Each refresh sees one batch alone, so for small batches
    prefer `optimizers.sgd`.

    Args:
        rank: τ, how many eigenpairs H holds. A negative eigenvalue is set to zero.
        damping: α: a number, a schedule, or a rule from `jaxspec.rules`. A rule that searches
            evaluates `value_fn`, once less if `update` is given `value` and `grad`. None tracks one
            more eigenvalue and uses that, raised where it meets negative curvature and so
            that the result is no longer than 1 + |params|.
        power_steps: Steps of the power method in each refresh. Each is one block Hessian product.
        refresh_every: Refresh H once in so many steps.
        warmup_steps: Extra steps of the power method in the first refresh.
        power_tol: End a refresh early once every |H v − λ v| is within this share of the top |λ|.
        seed: Chooses the power method's random start.
        value_fn: The loss to use when `update` is given none.
        hvp: How to multiply by the Hessian, as in `spectral_gd`. Your own
            `hvp(params, vector, **batch)` receives the batch's keywords of `update`: those that it
            names, or all of them if it has `**batch`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Returns:
        A transformation that does not negate, like every `scale_by_*` of optax.

    Notes:
        - Unlike `spectral_gd`, it backs away from a NaN only under a rule that searches.
        - Weight decay earlier in the chain enters the curvature if `value_fn` has the gradient's
          batch, and with your own `hvp` only if you pass `grad`. Otherwise the minimum is the same,
          but a strong decay needs shorter steps. A rule that searches always sees it.
        - A leaf whose updates are all zero stays where it is. So does a single entry, under a rule
          that searches or if you pass `grad`.
        - After any other stage, such as momentum, the steps head for the point where the updates
          vanish, and converge more slowly, if at all.
        - The updates have the gradients' dtypes. Curvature is at least float32.
    """
    undamped = isinstance(damping, numbers.Real) and damping == 0
    damping = None if damping is None else damping_rules.checked(damping)
    schedule = power.Schedule(power_steps, warmup_steps, refresh_every, power_tol).checked()
    rank = _checks.static_count("rank", rank)
    method = ScaleBySpectral(rank, damping, schedule, _checks.seed(seed), bool(undamped))
    return front.transformation(method, value_fn, hvp, chunk_size)
