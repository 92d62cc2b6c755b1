"""Fixed-point iteration, with Anderson's acceleration once it is slow.

With the gap r(x) = f(x) − x, the accelerated step is f(x) − Σ γ_i Δf_i, where γ minimises
|r − Σ γ_i Δr_i| over the last few changes. That costs more than many a function does, so an
iteration that contracts quickly is left alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.vector import Vector
from jaxspec._methods.equations import rounding
from jaxspec._methods.equations.rounding import Past
from jaxspec._methods.method import MAX_FAILURES, Tally
from jaxspec._problem.equations import Equations, equations_of
from jaxspec._problem.problem import Point, Problem

_MEMORY = 8  # changes. Up to so many, the small products fuse under `vmap`.
_SLOW = 0.6  # a plain step that keeps this share of the gap
_WILD = 100  # an accelerated step that leaves this many times the least gap so far is taken back
_PATIENCE = 30  # steps without a new least gap, plus a quarter of the steps so far
_OWN = 2  # the gap holds x twice, once as f(x)
_NEAR = 2  # times the rounding of those, within which the gap's entries are examined
# The terms inside f are seldom much larger. They are probed after so many steps without a record.
_IDLE, _PROBES = 10, 3


class Memory(NamedTuple):
    """The latest changes, in a ring. Its fields are a stored format."""

    gaps: Block  # Δr, each of unit length or zero
    values: Block  # Δf, on the same scales
    gram: jax.Array  # of the Δr
    head: jax.Array  # the next slot


class AndersonState(NamedTuple):
    """The state of `fixed_point`. Its fields are a stored format."""

    tally: Tally
    point: Point  # with the gap in the gradient's place
    damping: jax.Array  # always zero
    trial: Vector  # the next point to evaluate
    memory: Memory
    accelerates: jax.Array
    last: jax.Array  # the norm of the gap at the point
    least: jax.Array  # and the least so far
    record: jax.Array  # the step that reached it
    past: Past
    measured: jax.Array  # the count of evaluations when the gap was last that of the point
    settled: jax.Array

    @property
    def is_unevaluated(self) -> jax.Array:
        return self.measured != self.tally.num_grads


def first(point: Point) -> AndersonState:
    """Return the state before the first turn, which evaluates the point."""
    zero, none, no = jnp.zeros_like(point.loss), jnp.int32(0), jnp.array(False)
    count = min(_MEMORY, vector.size(point.x))
    rows = block.zeros(point.x, count)
    memory = Memory(rows, rows, jnp.zeros((count, count), zero.dtype), none)
    return AndersonState(
        tally=Tally.start(),
        point=point,
        damping=zero,
        trial=point.x,
        memory=memory,
        accelerates=no,
        last=zero + jnp.inf,
        least=zero + jnp.inf,
        record=none,
        past=Past(vector.zeros_like(point.x), zero),
        measured=none - 1,
        settled=no,
    )


def take(problem: Problem, old: AndersonState, tol: Any, active: jax.Array) -> AndersonState:
    """Evaluate the trial, or the point if that is still to do, and choose the next trial."""
    equations, origin, stays = equations_of(problem), old.point, old.is_unevaluated
    x = equations.space.round(lanes.select(stays, origin.x, old.trial))
    gap = equations.square(x)
    norm, squares = vector.norm_and_dots(gap, (x, x))
    length, count = jnp.sqrt(squares), old.tally.count + (~stays).astype(jnp.int32)
    error = _OWN * rounding.MARGIN * equations.eps * length
    anew = stays & (norm != old.last)  # A resumed run goes on as it was, if its function does.
    wild = ~(norm < jnp.inf) | (old.accelerates & (norm > _WILD * old.least))
    moves = stays | ~(wild | old.past.blurs(length, error, origin.grad_norm))
    point = lanes.select(moves, Point(x, norm * norm / 2, gap, None, norm, origin.noise), origin)
    past = lanes.select(moves, old.past.after(anew, gap, length), old.past)
    lower = moves & (anew | (norm < old.least))
    least, record = lanes.select(lower, (norm, count), (old.least, old.record))

    near = norm <= _NEAR * (error + equations.eps**1.5 * past.peak)
    idle = count - record
    settled = _is_fixed(equations, point, past, active & near, active & (idle > _IDLE))
    settled |= point.grad_norm <= (0 if tol is None else tol)

    slow = moves & ~stays & ~near & (norm > _SLOW * origin.grad_norm)
    accelerates = (old.accelerates & ~anew) | slow
    plain = vector.add(point.x, point.gradient)

    def accelerate(carry: tuple[Memory, Vector]) -> tuple[Memory, Vector]:
        learns, clears = active & accelerates & moves & ~stays, active & (anew | ~moves)
        memory = _push(carry[0], origin, point, learns, clears)
        trial = vector.sub(plain, block.combine(_weights(memory, point.gradient), memory.values))
        return memory, lanes.select(accelerates, trial, plain)

    needed = active & (accelerates | old.accelerates)
    memory, trial = lanes.when_any(needed, accelerate, (old.memory, plain))
    gives_up = (idle > _PATIENCE + (record >> 2)) | ~(moves | old.accelerates)
    failures = jnp.where(gives_up, jnp.int32(MAX_FAILURES), 0)
    tally = old.tally._replace(count=count, num_grads=old.tally.num_grads + 1, failures=failures)
    new = old._replace(
        tally=tally,
        point=point,
        trial=trial,
        accelerates=accelerates,
        last=point.grad_norm,
        least=least,
        record=record,
        past=past,
        measured=tally.num_grads,
        settled=settled,
    )
    return lanes.select(active, new, old)._replace(memory=memory)


def _is_fixed(
    equations: Equations, point: Point, past: Past, near: jax.Array, idle: jax.Array
) -> jax.Array:
    """Return whether the gap is the rounding of x, or in an idle run that of the terms inside f."""
    x, gap, eps = point.x, point.gradient, equations.eps

    def product(v: Vector) -> Vector:  # A difference will do, and needs no forward mode.
        moved = equations.square(vector.add_scaled(x, eps**0.5, v))
        return vector.scale(idle.astype(past.peak.dtype) / eps**0.5, vector.sub(moved, gap))

    def examine(_: jax.Array) -> jax.Array:
        probes = _PROBES * lanes.any_lane(idle).astype(jnp.int32)
        return vector.within(gap, rounding.bounds(product, x, past, eps, probes, _OWN))

    return lanes.when(near | idle, examine, jnp.array(False))


def _push(old: Memory, origin: Point, point: Point, flag: jax.Array, clears: jax.Array) -> Memory:
    """Take in a step if the flag is set. One that was taken back empties the ring."""
    change = vector.sub(point.gradient, origin.gradient)
    length = vector.norm(change)
    unit = vector.divide(jnp.ones_like(length), length)
    rows = vector.scale(unit, (change, vector.add(vector.sub(point.x, origin.x), change)))
    slot = flag & (jnp.arange(len(old.gram), dtype=jnp.int32) == old.head)

    def write(ring: jax.Array, row: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(slot, range(1, ring.ndim)), row[None], ring)

    gaps, values = jax.tree.map(write, (old.gaps, old.values), rows)
    # A slot is empty while its diagonal entry is zero.
    gram = jnp.where(clears, 0, old.gram)
    products = jnp.where(slot | (block.diagonal(gram) > 0), block.dot(gaps, rows[0]), 0)
    gram = jnp.where(slot[:, None], products[None], jnp.where(slot[None], products[:, None], gram))
    return Memory(gaps, values, gram, (old.head + flag.astype(jnp.int32)) % len(gram))


def _weights(memory: Memory, gap: Vector) -> jax.Array:
    """Return γ. A slight ridge keeps it bounded where the changes are nearly dependent."""
    gram, used = memory.gram, block.diagonal(memory.gram) > 0
    ridge = jnp.where(used, vector.eps(gap) ** 0.75, 1).astype(gram.dtype)
    lower = jax.lax.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)
    found = jax.scipy.linalg.cho_solve(
        (lower, True), jnp.where(used, block.dot(memory.gaps, gap), 0)
    )
    return jnp.where(jnp.isfinite(found), found, 0)
