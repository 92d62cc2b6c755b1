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

_LATEST = 0.4  # the weight of the latest step in `log_size`
# The evidence that W needs. Noise alone gives it up to about half of the first. The others are for
# a W that would void a matrix or H: the last until the units have once proved to matter.
_CLEAR, _STRONG, _OVERWHELMING = 1.0, 1.5, 3.0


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
    # One step far from the rest shows a change in f, and no habit of the memory's.
    surprise = jnp.clip(jnp.log(secant.best_size) - old.log_size, -2, 2)
    new = old.log_size + jnp.where(secant.sound & ~jnp.isnan(surprise), _LATEST * surprise, 0)
    return old._replace(log_size=jnp.where(secant.misled, 0, new))


def change_rival(old: Adaptive, had_curvature: jax.Array, has_curvature: jax.Array) -> Adaptive:
    """Start the evidence afresh where H has come or gone, as the candidate's rival changes too."""
    if isinstance(old.memory, Dense):
        return old
    evidence = old.balance.evidence
    fresh = jnp.where(old.scaled & ~has_curvature, _STRONG, jnp.zeros_like(evidence))
    evidence = jnp.where(had_curvature == has_curvature, evidence, fresh)
    return old._replace(balance=old.balance._replace(evidence=evidence))


def learn_scales(
    old: Adaptive, start: Preconditioner, secant: Secant, point: Point, failed: jax.Array
) -> tuple[Adaptive, Preconditioner]:
    """Take in a pair, and use the candidate W for as long as the evidence is for it.

    Pairs hold under any W, so there the candidate's rival is I. A matrix and H are tied to the W
    that they were made with, which is then the rival.
    """
    assert start.scaling is not None
    memory, used, plain = old.memory, start.scaling, scaling.none(start.scaling)
    tied = start.has_curvature | isinstance(memory, Dense)
    slope = point.gradient
    if point.subgradient is not None:
        slope = jax.tree.map(lambda g, held: jnp.where(held == 0, g, 0), slope, point.subgradient)
    # Only its direction matters, and at this length its square is in range whatever f's scale.
    step, rival = vector.scale(1 / secant.product, secant.step), lanes.select(tied, used, plain)
    new, stretch = balance.learn(old.balance, rival, step, secant.change, slope, secant.sound)
    needed = jnp.where(tied, jnp.where(old.scaled, _STRONG, _OVERWHELMING), _CLEAR)
    adopt = secant.sound & (new.evidence > needed)
    if isinstance(memory, Dense):
        adopt &= memory.age < vector.size(used)
    drop = secant.sound & ~tied & ~adopt

    # After a failed step the other choice gets its turn.
    adopt, drop = jnp.where(failed, ~old.scaled, adopt), jnp.where(failed, old.scaled, drop)
    adopt, drop, untie = lanes.once(adopt, drop, tied & (adopt | drop))
    scale = jnp.where(untie & secant.sound, secant.product * start.damping / stretch, start.scale)
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, start.scale)

    candidate = old.balance.scales
    if point.subgradient is not None:
        # Powers of two change no digit of x, so an entry on a bound stays on it.
        candidate = scaling.nearest_powers_of_two(candidate)
    scales = lanes.select(adopt, candidate, lanes.select(drop, plain, used))
    start = start._replace(scale=scale, scaling=scales).without_curvature(untie)
    if isinstance(memory, Dense):
        new = new._replace(evidence=jnp.where(untie, 0, new.evidence))
    memory, scaled = memory.restart(untie, False), adopt | (old.scaled & ~drop)
    return old._replace(memory=memory, balance=new, scaled=scaled), start
