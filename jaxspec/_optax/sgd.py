"""SGD preconditioned by a running average of the batches' curvature."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from jaxspec import _checks
from jaxspec._linalg import block, lanes, lowrank, power, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.power import Eigenbasis
from jaxspec._linalg.vector import Vector
from jaxspec._methods.method import CANNOT_UNROLL
from jaxspec._optax import chain, default_damping, front
from jaxspec._optax.arguments import ValueFn
from jaxspec._optax.core import Call
from jaxspec._problem import parts
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params, Space
from jaxspec._tracing import forward_only

_USUAL_RANK = 16  # every step pays for it, and a batch shows few eigenvectors clearly
_WARMUP_STEPS = 4  # of the power method, since the first basis is random


class AveragedSpectralState(NamedTuple):
    """The curvature in the state of `optimizers.sgd`. Its fields are a stored format."""

    count: jax.Array  # type: ignore[assignment]
    basis: Eigenbasis  # of the average Hessian
    num_batches: jax.Array  # how many have entered that average
    damping: jax.Array  # the latest α


class AveragedSpectral(NamedTuple):
    """The method and its options."""

    rank: int
    damping: Any
    refresh_every: Any
    decay: Any
    seed: Any

    def init(self, space: Space, x: Vector, like: Any = None) -> AveragedSpectralState:
        basis = power.init(x, min(self.rank + 1, space.size), self.seed)
        count = jnp.int32(0) if like is None else like.count
        return AveragedSpectralState(count, basis, jnp.int32(0), jnp.zeros((), space.dtype))

    def update(self, call: Call, state: AveragedSpectralState) -> tuple[Vector, Any]:
        if call.problem.objective.is_smooth(call.x):
            return self._update(call, state, 1 + _WARMUP_STEPS)
        return forward_only(lambda: self._update(call, state, None), CANNOT_UNROLL)

    def _update(
        self, call: Call, state: AveragedSpectralState, most: int | None
    ) -> tuple[Vector, Any]:
        state = self._refresh(call, state, most)
        curvature, bound = default_damping.split(state.basis, self.rank)
        if self.damping is None:
            direction, damping = default_damping.solve(curvature, bound, call.x, call.updates)
        else:
            damping = self.damping(state.count) if callable(self.damping) else self.damping
            damping = jnp.asarray(damping, bound.dtype)
            direction = lowrank.solve(curvature, damping, call.updates)
        damping = jnp.where(jnp.isfinite(damping), damping, state.damping)
        direction = vector.without(chain.frozen(call), direction)
        return direction, state._replace(count=optax.safe_increment(state.count), damping=damping)

    def _refresh(
        self, call: Call, state: AveragedSpectralState, most: int | None
    ) -> AveragedSpectralState:
        old, seen, dtype = state.basis, state.num_batches, state.damping.dtype
        weight = jnp.maximum(1 / (1 + seen.astype(dtype)), 1 - jnp.asarray(self.decay, dtype))

        def average(vectors: Block) -> Block:
            # Outside its basis, the old average is taken to equal its last eigenvalue.
            last = old.values[-1]
            inside = block.dot(vectors, old.vectors) * (old.values - last)
            past = vector.add_scaled(block.combine(inside, old.vectors), last, vectors)
            present = chain.hessian_times(call, vectors)
            return vector.add_scaled(vector.scale(1 - weight, past), weight, present)

        due = state.count % jnp.asarray(self.refresh_every, jnp.int32) == 0
        steps = jnp.where(seen == 0, 1 + _WARMUP_STEPS, due.astype(jnp.int32))
        basis, _ = power.iterate(average, old, steps, most=most)
        changed = lanes.branch(
            steps > 0, lambda: ~vector.equal(basis.images, old.images), lambda: jnp.array(False)
        )
        return state._replace(basis=basis, num_batches=seen + changed.astype(jnp.int32))


def sgd(
    learning_rate: optax.ScalarOrSchedule,
    momentum: chex.Numeric | None = 0.9,
    nesterov: bool = False,
    *,
    rank: int | None = None,
    damping: optax.ScalarOrSchedule | None = None,
    refresh_every: int = 11,
    curvature_decay: chex.Numeric = 0.7,
    seed: int = 0,
    value_fn: ValueFn | None = None,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Return SGD with momentum for minibatches, preconditioned by (H + αI)⁻¹.

    H holds the top eigenpairs of a running average of the batches' Hessians. Call it as
    `tx.update(grads, opt_state, params, value_fn=loss, **batch)`. `value_fn` serves for curvature
    alone, so it may see another batch than the gradient did.

    It pays where a few directions are far stiffer than the rest, as with unscaled features. On a
    well-scaled network it gains little per step over `optax.sgd`, and a step costs several times
    as much.

    Args:
        learning_rate: A share of the preconditioned step, or a schedule of it. It does not depend
            on the scale of the loss or on the momentum. Start from 0.3, and let it decay.
        momentum: The decay of the gradients' running average, or None. `optax.sgd` keeps a sum
            instead, which is 1 / (1 − momentum) times as large.
        nesterov: Whether to use Nesterov's momentum.
        rank: τ, how many eigenpairs H holds. None means 16.
        damping: α, or a schedule of it. None estimates it as `scale_by_spectral` does.
        refresh_every: Add a batch to the average once in so many steps, for one block Hessian
            product. The default is prime, so that data in a fixed order all gets its turn.
        curvature_decay: The weight that the old average keeps in a refresh. Until that is reached,
            all batches weigh the same. A batch whose product is not finite is left out.
        seed: Chooses the random start of the basis.
        value_fn: The loss to use when `update` is given none.
        hvp: How to multiply by the Hessian, as in `scale_by_spectral`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Returns:
        A transformation whose updates go to `optax.apply_updates`.
    """
    learning_rate = _checks.schedule("learning_rate", learning_rate)
    if damping is not None:
        damping = _checks.schedule("damping", damping, strict=True)
    method = AveragedSpectral(
        _USUAL_RANK if rank is None else _checks.static_count("rank", rank),
        damping,
        _checks.count("refresh_every", refresh_every, minimum=1),
        _decay("curvature_decay", curvature_decay),
        _checks.seed(seed),
    )
    average = optax.identity()
    if momentum is not None:
        momentum = _decay("momentum", momentum)
        average = optax.chain(optax.trace(momentum, nesterov), optax.scale(1 - momentum))
    # Momentum comes first, so that a step taken under old curvature does not outlive it.
    stages = optax.chain(
        _around_masks(average),
        front.transformation(method, value_fn, hvp, chunk_size),
        _around_masks(optax.scale_by_learning_rate(learning_rate)),
    )

    def update(
        updates: Params, state: Any, params: Params = None, **extras: Any
    ) -> tuple[Params, Any]:
        new, state = stages.update(updates, state, params, _incoming=updates, **extras)
        return front.typed_like(new, updates), state

    return optax.GradientTransformationExtraArgs(stages.init, update)


def _decay(name: str, value: Any) -> Any:
    value = _checks.nonnegative(name, value)
    if not _checks.is_traced(value) and float(value) >= 1:
        raise ValueError(f"`{name}` must be below 1, got {value}.")
    return value


def _around_masks(stage: optax.GradientTransformation) -> optax.GradientTransformation:
    """Return a stage of optax's that sees zeros for a boolean leaf, and leaves that leaf alone."""

    def masks(params: Params) -> parts.Fixed:
        return parts.split(params, as_model=False).fixed

    def init(params: Params) -> Any:
        return stage.init(parts.merge(parts.numbers(params), masks(params), parts.zeros))

    def update(updates: Params, state: Any, params: Params = None) -> tuple[Params, Any]:
        fixed, updates = masks(params), parts.numbers(updates)
        updates = parts.merge(updates, fixed, parts.zeros)
        updates, state = stage.update(updates, state, parts.numbers(params))
        return parts.merge(updates, fixed, jnp.zeros_like), state

    return optax.GradientTransformation(init, update)
