"""What the default state learns beside its memory: the first trial's size, and the scales W."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import balance, block, lanes, pairs, scaling, vector
from jaxspec._linalg.balance import Balance
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.memory import Dense, LongPairs
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._solvers.secant import Secant
from jaxspec._step.problem import Point

_SMOOTHING = 0.4  # the weight of the latest step in `log_size`: M's bias changes within a few steps
# One step far from the rest shows a change in f, and no bias of M. Its log counts up to this much.
_MAX_DEVIATION = 2
# The evidence that a candidate W needs to be used. Noise alone gives it up to about half of this.
_EVIDENCE_TO_USE = 1.0
# It needs more where a change of W discards a matrix or H, and more again until the units have once
# proved to matter.
_EVIDENCE_TO_REPLACE, _EVIDENCE_TO_REPLACE_FIRST = 1.5, 3.0


class Adaptive(NamedTuple):
    """The `pairs` of a state whose rank was left open. Its fields are a stored format."""

    memory: LongPairs | Dense
    balance: Balance
    scaled: jax.Array  # whether the state's W came from `balance`
    log_size: jax.Array  # the mean log of the latest steps' best sizes

    @property
    def first_size(self) -> jax.Array:
        """The size to try first.

        Self-scaling errs on the side of too large an M. Trying −M g itself would then waste a
        gradient on most steps.
        """
        return jnp.exp(jnp.minimum(self.log_size, 0))


def init(x: Vector, length: int | None) -> Adaptive:
    """Return a memory of so many pairs, or a matrix for None, that knows nothing yet."""
    zero = jnp.zeros((), vector.dtype(x))
    if length is None:
        memory: LongPairs | Dense = Dense(block.zeros(x, vector.size(x)), jnp.int32(0))
    else:
        memory = LongPairs(pairs.init(x, length))
    return Adaptive(memory, balance.init(x), jnp.array(False), zero)


def learn_size(old: Adaptive, secant: Secant) -> Adaptive:
    """Take in a step's best size."""
    deviation = jnp.clip(jnp.log(secant.best_size) - old.log_size, -_MAX_DEVIATION, _MAX_DEVIATION)
    new = old.log_size + jnp.where(secant.valid & ~jnp.isnan(deviation), _SMOOTHING * deviation, 0)
    return old._replace(log_size=jnp.where(secant.safeguarded, 0, new))


def change_baseline(old: Adaptive, had_curvature: jax.Array, has_curvature: jax.Array) -> Adaptive:
    """Start the evidence afresh where H has come or gone, since that changes the baseline.

    Scales that were in use before H went start with enough evidence to stay in use.
    """
    if isinstance(old.memory, Dense):
        return old
    evidence = old.balance.evidence
    fresh = jnp.where(old.scaled & ~has_curvature, _EVIDENCE_TO_REPLACE, jnp.zeros_like(evidence))
    evidence = jnp.where(had_curvature == has_curvature, evidence, fresh)
    return old._replace(balance=old.balance._replace(evidence=evidence))


def learn_scales(
    old: Adaptive, initial: Preconditioner, secant: Secant, point: Point, failed: jax.Array
) -> tuple[Adaptive, Preconditioner]:
    """Take in a pair, and use the candidate W for as long as the evidence is for it.

    Pairs hold under any W, so there the candidate is compared with I, and may be used or dropped at
    any step. A matrix and H hold only under the W that they were made with. That W is then the
    baseline, and changing it discards them.
    """
    assert initial.scaling is not None
    memory, used, plain = old.memory, initial.scaling, scaling.none(initial.scaling)
    bound_to_scales = initial.has_curvature | isinstance(memory, Dense)
    slope = point.gradient
    if point.subgradient is not None:
        # An entry that the prox holds did not stand still for lack of a scale.
        slope = jax.tree.map(lambda g, held: jnp.where(held == 0, g, 0), slope, point.subgradient)
    # Only its direction matters, and at this length its square is in range whatever f's scale.
    step = vector.scale(1 / secant.product, secant.step)
    baseline = lanes.select(bound_to_scales, used, plain)
    new, yy = balance.learn(old.balance, baseline, step, secant.change, slope, secant.valid)
    to_replace = jnp.where(old.scaled, _EVIDENCE_TO_REPLACE, _EVIDENCE_TO_REPLACE_FIRST)
    needed = jnp.where(bound_to_scales, to_replace, _EVIDENCE_TO_USE)
    adopt = secant.valid & (new.evidence > needed)
    if isinstance(memory, Dense):
        # After n pairs a matrix has learnt the units by itself.
        adopt &= memory.age < vector.size(used)
    drop = secant.valid & ~bound_to_scales & ~adopt

    # After a failed step the other choice gets its turn.
    adopt, drop = jnp.where(failed, ~old.scaled, adopt), jnp.where(failed, old.scaled, drop)
    adopt, drop, discard = lanes.once(adopt, drop, bound_to_scales & (adopt | drop))
    # γ then starts again from the textbook value in the new variables.
    scale = jnp.where(discard & secant.valid, secant.product * initial.damping / yy, initial.scale)
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, initial.scale)

    candidate = old.balance.scales
    if point.subgradient is not None:
        candidate = scaling.nearest_powers_of_two(candidate)
    scales = lanes.select(adopt, candidate, lanes.select(drop, plain, used))
    initial = initial._replace(scale=scale, scaling=scales).without_curvature(discard)
    if isinstance(memory, Dense):
        new = new._replace(evidence=jnp.where(discard, 0, new.evidence))
    memory, scaled = memory.restart(discard, full_rank=False), adopt | (old.scaled & ~drop)
    return old._replace(memory=memory, balance=new, scaled=scaled), initial
