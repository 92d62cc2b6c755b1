"""How much the objective and each constraint change over a move as large as x.

That gives the penalties and the tolerances in any units. It takes values alone, at a few points
near x, so that no Jacobian is formed and any function will do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Vector
from jaxspec._problem.problem import Problem

_PROBES = 8  # which give a norm to within about a quarter, or with so few params exactly


class Sizes(NamedTuple):
    """They are in variables where x has entries of size 1."""

    objective: jax.Array  # |∇F|, and what the mean curvature adds to it
    constraints: jax.Array  # |∇c_i|, likewise
    is_complete: jax.Array  # whether c was finite at every probe. If not, those are too small.


def evaluate(problem: Problem, x: Vector) -> tuple[jax.Array, jax.Array]:
    """Return F and c."""
    assert problem.constraints is not None
    loss = problem.objective.value(x)
    loss = loss if problem.term is None else loss + problem.term.value(x)
    return loss, problem.constraints.values(x)


def measure(
    problem: Problem, x: Vector, known: tuple[jax.Array, jax.Array], floor: jax.Array
) -> Sizes:
    """Return the sizes at x, where `evaluate` is known. Each entry counts as `floor` larger."""
    size, share = vector.size(x), problem.objective.eps**0.25
    count = min(size, _PROBES)
    directions = block.identity(x, size) if size == count else block.probes(x, count, 0)
    reach = jax.tree.map(lambda x: share * (abs(x) + floor), x)

    def move(direction: Vector) -> Vector:
        ends = [vector.add_scaled(x, sign, vector.multiply(reach, direction)) for sign in (1, -1)]
        there, back = (vector.sub(problem.project(end), x) for end in ends)
        if problem.separable is None:
            return there
        # An entry on a bound moves the other way.
        return jax.tree.map(lambda a, b: jnp.where(2 * abs(a) >= abs(b), a, b), there, back)

    def change(move: Vector) -> jax.Array:
        return jnp.append(*evaluate(problem, vector.add(x, move))) - jnp.append(*known)

    moves = jax.vmap(move)(directions)
    moves = block.concatenate(moves, vector.scale(0.5, moves))
    changes = jax.lax.map(change, moves, batch_size=problem.objective.chunk_size(x))
    finite = jnp.isfinite(changes)
    whole, half = jnp.split(jnp.where(finite, changes, 0), 2)
    slopes, bends = (4 * half - whole) / share, 2 * (whole - 2 * half) / share**2
    each = 1 if size == count else count
    norms = block.norms(slopes.T) / each**0.5
    bend = jnp.sum(abs(bends[:, 0])) / each / size**0.5
    terms = norms[1:] + share * jnp.sum(abs(bends[:, 1:]), axis=0) / each
    return Sizes(norms[0] + bend, terms, jnp.all(finite[:, 1:]))
