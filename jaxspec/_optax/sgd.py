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
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Space
from jaxspec._optax import front, tail
from jaxspec._optax.front import Call, ValueFn

_WARMUP_STEPS = 4


class AveragedSpectralState(NamedTuple):
    """The preconditioner's part of the state of `optimizers.sgd`. Its fields are a stored format."""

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

    def init(self, space: Space, x: Vector) -> AveragedSpectralState:
        basis = power.init(x, min(self.rank + 1, space.size), self.seed)
        return AveragedSpectralState(jnp.int32(0), basis, jnp.int32(0), jnp.zeros((), space.dtype))

    def update(self, call: Call, state: AveragedSpectralState) -> tuple[Vector, Any]:
        state = self._refresh(call, state)
        curvature, bound = tail.split(state.basis, self.rank)
        if self.damping is None:
            direction, damping = tail.solve(curvature, bound, call.x, call.updates)
        else:
            damping = self.damping(state.count) if callable(self.damping) else self.damping
            damping = jnp.asarray(damping, bound.dtype)
            direction = lowrank.solve(curvature, damping, call.updates)
        damping = jnp.where(jnp.isfinite(damping), damping, state.damping)
        return direction, state._replace(count=optax.safe_increment(state.count), damping=damping)

    def _refresh(self, call: Call, state: AveragedSpectralState) -> AveragedSpectralState:
        old, seen, dtype = state.basis, state.num_batches, state.damping.dtype
        weight = jnp.maximum(1 / (1 + seen.astype(dtype)), 1 - jnp.asarray(self.decay, dtype))

        def average(vectors: Block) -> Block:
            # Outside its basis, the old average is taken to equal its last eigenvalue.
            last = old.values[-1]
            inside = block.dot(vectors, old.vectors) * (old.values - last)
            past = vector.add_scaled(block.combine(inside, old.vectors), last, vectors)
            present = call.problem.objective.hessian(call.x)(vectors)
            return vector.add_scaled(vector.scale(1 - weight, past), weight, present)

        due = state.count % jnp.asarray(self.refresh_every, jnp.int32) == 0
        steps = jnp.where(seen == 0, 1 + _WARMUP_STEPS, due.astype(jnp.int32))
        basis, _ = power.iterate(average, old, steps)
        changed = lanes.when(
            steps > 0, lambda _: ~vector.equal(basis.images, old.images), jnp.array(False)
        )
        return state._replace(basis=basis, num_batches=seen + changed.astype(jnp.int32))


def sgd(
    learning_rate: optax.ScalarOrSchedule,
    momentum: chex.Numeric | None = 0.9,
    nesterov: bool = False,
    *,
    rank: int = 16,
    damping: optax.ScalarOrSchedule | None = None,
    refresh_every: int = 11,
    curvature_decay: chex.Numeric = 0.9,
    seed: int = 0,
    value_fn: ValueFn | None = None,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Return SGD with momentum, preconditioned by (H + αI)⁻¹ for the average batch Hessian."""
    method = AveragedSpectral(
        _checks.static_count("rank", rank),
        damping,
        _checks.count("refresh_every", refresh_every, minimum=1),
        _checks.nonnegative("curvature_decay", curvature_decay),
        _checks.seed(seed),
    )
    return optax.chain(
        front.transformation(method, value_fn, hvp, chunk_size),
        optax.sgd(learning_rate, momentum, nesterov),
    )
