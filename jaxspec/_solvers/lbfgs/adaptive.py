"""The default's `Memory`: an estimate of the inverse Hessian, the first trial's size, and W."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import balance, block, lanes, pairs, scaling, vector
from jaxspec._linalg.balance import Balance
from jaxspec._linalg.block import Operator
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs.estimates import Dense, LongPairs
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._solvers.lbfgs.secant import Secant
from jaxspec._solvers.method import Tally
from jaxspec._step import composite
from jaxspec._step.problem import Problem

_SMOOTHING = 0.4  # the weight of the latest step in `log_size`: M's bias changes within a few steps
# One step far from the rest shows a change in f, and no bias of M. Its log counts up to this much.
_MAX_DEVIATION = 2
# H is stale if it claims this many times the curvature that a step then finds. A small excess
# is usual, and the pairs mend it.
_STALE_CURVATURE = 10.0
# The evidence that a candidate W needs to be used. Noise alone gives it up to about half of this.
_EVIDENCE_TO_USE = 1.0
# It needs more where a change of W discards a matrix or H, and more again until the units have once
# proved to matter.
_EVIDENCE_TO_REPLACE, _EVIDENCE_TO_REPLACE_FIRST = 1.5, 3.0


class Adaptive(NamedTuple):
    """The `pairs` of a default state. Its fields are a stored format."""

    memory: LongPairs | Dense
    balance: Balance
    scaled: jax.Array  # whether the state's W came from `balance`
    log_size: jax.Array  # the mean log of the latest steps' best sizes

    @property
    def length(self) -> int | None:
        return self.memory.length

    @property
    def pairs(self) -> Pairs | None:
        return self.memory.pairs

    @property
    def first_size(self) -> jax.Array:
        # Self-scaling errs on the side of too large an M. Trying −M g itself would then waste a
        # gradient on most steps.
        return jnp.exp(jnp.minimum(self.log_size, 0))

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        return self.memory.solve(initial, gradient)

    def diagonal(self, initial: Preconditioner, like: Vector) -> Vector:
        return self.memory.diagonal(initial, like)

    def learn(
        self, problem: Problem, initial: Preconditioner, secant: Secant
    ) -> tuple["Adaptive", Preconditioner, Any]:
        memory, scale = self.memory.learn(initial, secant)
        new = self._replace(memory=memory, log_size=_next_log_size(self.log_size, secant))
        # H is at most the whole Hessian, so it can hardly have more curvature along a step. If it
        # has, it is out of date, and holds the run back in those directions.
        claimed = initial.claimed_curvature(secant.step)
        stale = secant.valid & (claimed > _STALE_CURVATURE * secant.product)
        if initial.is_full_rank:
            # The whole Hessian brings its own scales, and its step is best left at its own size.
            # It is all that the run knows, so a stale one serves until it is measured again.
            newton = initial.has_curvature
            new = new._replace(log_size=jnp.where(newton, 0, new.log_size))
            return new, initial._replace(scale=jnp.where(newton, secant.scale, scale)), stale

        if initial.curvature is not None:
            kept = initial.without_curvature(stale)
            new, initial = _change_curvature(new, stale, initial, kept), kept
        initial = initial._replace(scale=scale)
        if initial.scaling is not None:
            new, initial = _learn_scales(new, problem, initial, secant)
        return new, initial, stale

    def gains_from_refresh(self, rank: int, num_steps: jax.Array) -> Any:
        return self.memory.gains_from_refresh(rank, num_steps)

    def measure_scales(self, hessian: Operator, old: Vector, allowed: Any, tally: Tally) -> None:
        return None

    def after_refresh(
        self, flag: jax.Array, old: Preconditioner, new: Preconditioner
    ) -> "Adaptive":
        # It outlives a refresh that found nothing, unless that measured W too.
        changed = flag if new.is_full_rank else flag & new.has_curvature
        return _change_curvature(self, changed, old, new)


def init(x: Vector, length: int | None) -> Adaptive:
    """Return a memory of so many pairs, or a matrix for None, that knows nothing yet."""
    zero = jnp.zeros((), vector.dtype(x))
    if length is None:
        memory: LongPairs | Dense = Dense(block.zeros(x, vector.size(x)), jnp.int32(0))
    else:
        memory = LongPairs(pairs.init(x, length))
    return Adaptive(memory, balance.init(x), jnp.array(False), zero)


def _next_log_size(old: jax.Array, secant: Secant) -> jax.Array:
    deviation = jnp.clip(jnp.log(secant.best_size) - old, -_MAX_DEVIATION, _MAX_DEVIATION)
    new = old + jnp.where(secant.valid & ~jnp.isnan(deviation), _SMOOTHING * deviation, 0)
    return jnp.where(secant.safeguarded, 0, new)


def _change_curvature(
    old: Adaptive, flag: jax.Array, before: Preconditioner, after: Preconditioner
) -> Adaptive:
    """Restart the estimate if the flag is set, and the evidence for W where H has come or gone.

    That changes what the candidate is compared with. Scales that were in use before H went start
    with enough evidence to stay in use.
    """
    new = old._replace(memory=old.memory.restart(flag, after.is_full_rank))
    if not old.memory.holds_under_any_scales:
        return new
    evidence, has_curvature = old.balance.evidence, after.has_curvature
    fresh = jnp.where(old.scaled & ~has_curvature, _EVIDENCE_TO_REPLACE, jnp.zeros_like(evidence))
    evidence = jnp.where(before.has_curvature == has_curvature, evidence, fresh)
    return new._replace(balance=old.balance._replace(evidence=evidence))


def _learn_scales(
    old: Adaptive, problem: Problem, initial: Preconditioner, secant: Secant
) -> tuple[Adaptive, Preconditioner]:
    """Take in a pair, and use the candidate W for as long as the evidence is for it.

    Pairs hold under any W, so there the candidate is compared with I, and may be used or dropped at
    any step. A matrix and H hold only under the W that they were made with. That W is then the
    baseline, and changing it discards them.
    """
    assert initial.scaling is not None
    memory, used, plain = old.memory, initial.scaling, scaling.none(initial.scaling)
    bound_to_scales = initial.has_curvature | (not memory.holds_under_any_scales)
    # Only its direction matters, and at this length its square is in range whatever f's scale.
    step = vector.scale(1 / secant.product, secant.step)
    baseline = lanes.select(bound_to_scales, used, plain)
    new, yy = balance.learn(old.balance, baseline, step, secant.change, secant.slope, secant.valid)
    to_replace = jnp.where(old.scaled, _EVIDENCE_TO_REPLACE, _EVIDENCE_TO_REPLACE_FIRST)
    needed = jnp.where(bound_to_scales, to_replace, _EVIDENCE_TO_USE)
    adopt = secant.valid & (new.evidence > needed) & memory.gains_from_scales(vector.size(used))
    drop = secant.valid & ~bound_to_scales & ~adopt

    # After a failed step the other choice gets its turn.
    adopt, drop = lanes.select(secant.failed, (~old.scaled, old.scaled), (adopt, drop))
    adopt, drop, discard = lanes.once(adopt, drop, bound_to_scales & (adopt | drop))
    # γ then starts again from the textbook value in the new variables.
    scale = jnp.where(discard & secant.valid, secant.product * initial.damping / yy, initial.scale)
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, initial.scale)

    candidate = composite.usable_scales(problem, old.balance.scales)
    scales = lanes.select(adopt, candidate, lanes.select(drop, plain, used))
    initial = initial._replace(scale=scale, scaling=scales).without_curvature(discard)
    if not memory.holds_under_any_scales:
        new = new._replace(evidence=jnp.where(discard, 0, new.evidence))
    memory, scaled = memory.restart(discard, full_rank=False), adopt | (old.scaled & ~drop)
    return old._replace(memory=memory, balance=new, scaled=scaled), initial
