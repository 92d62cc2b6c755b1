"""What every spectrum tool starts from: checked inputs, and the Hessian as an operator."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxspec._linalg import vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.symmetric import System, rounding
from jaxspec._linalg.vector import Vector
from jaxspec._problem import differences, parts, products, snapshot
from jaxspec._problem.objective import Objective, check_args, check_options
from jaxspec._problem.parts import Fixed
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params, Space
from jaxspec._spectrum.batches import Batches, Group, group
from jaxspec._tracing import explicit, manual

# The search for a difference quotient may end at several times the least error.
_DIFFERENCES_MARGIN = 8


class Hessian(NamedTuple):
    """The Hessian at one point, averaged over the batches."""

    space: Space
    x: Vector
    at: Callable[[Vector], Operator]  # the Hessian at any point
    sample: Objective  # of one batch
    eps: float  # the relative error of a product
    chunk_size: int  # how many vectors it can multiply at once

    @property
    def rounding(self) -> float:
        """A bound on the error of its eigenvalues, relative to the largest |λ|."""
        return rounding(self.space.dtype, self.eps)

    def operator(self) -> Operator:
        """Return the Hessian at the params. Work that depends on them alone is done now."""
        return self.at(self.x)

    def system(self) -> System:
        """Return it as a system to solve."""
        return System(self.at, self.x, self.sample.eps, self.eps)

    def as_params(self, tree: Vector, fixed: Fixed) -> Params:
        """Return a vector like the params, in the working precision, and zero on a fixed leaf."""
        return parts.with_zeros(self.space, tree, fixed)

    def flatten(self, tree: Vector) -> jax.Array:
        """Return the vector as one array."""
        return ravel_pytree(explicit.gathered(tree))[0]

    def unflatten(self, flat: jax.Array) -> Vector:
        """Undo `flatten`."""
        return explicit.sharded_like(ravel_pytree(explicit.gathered(self.x))[1](flat), self.x)


class _Part(NamedTuple):
    """A group of batches, and the user's functions as traced for them."""

    fun: Callable[..., Any]
    hvp: Hvp
    batches: Group  # each is the arrays and floats of one of the user's batches


class Request(NamedTuple):
    """The arguments that all tools share, as a pytree for `compiled`."""

    params: Params  # the free ones
    fixed: Fixed
    parts: list[_Part]
    data: list[Any]  # what follows each batch
    chunk_size: int | None

    @classmethod
    def checked(
        cls,
        fun: Callable[..., Any],
        params: Params,
        args: tuple[Any, ...],
        batches: Batches | None,
        has_aux: bool,
        hvp: Hvp,
        chunk_size: int | None,
        check_size: Callable[[int], None] = lambda size: None,
        others: Any = None,
    ) -> "Request":
        """Return the request, with the objective as it is now, if its options are valid.

        `others` holds any further arrays that the answer depends on.
        """
        chunk_size, args = check_options(fun, hvp, chunk_size), check_args(args)
        given, groups, pieces = parts.split(params), group(batches), []
        check_size(Space.of(given.free).size)
        given = given._replace(free=manual.vary_alike(given.free, others))
        for each in groups:
            now = snapshot.take(fun, hvp, given, each.first() + args, bool(has_aux))
            pieces.append(_Part(now.fun, now.hvp, each.of_data()))
        data = now.data[len(pieces[-1].batches.shared) :]
        return cls(now.free, given.fixed, pieces, data, chunk_size)

    def hessian(self) -> Hessian:
        """Return the operator. Call it inside the trace that uses it."""
        space = Space.fastest(self.params)

        def objective(part: _Part, batch: tuple[Any, ...], **options: Any) -> Objective:
            return Objective(part.fun, space, (self.fixed, [*batch, *self.data]), **options)

        heaviest = max(self.parts, key=lambda part: sum(map(jnp.size, part.batches.first())))
        sample = objective(heaviest, heaviest.batches.first(), chunk_size=self.chunk_size)
        x = space.encode(self.params)
        hvp: Any = heaviest.hvp
        hvp = hvp if callable(hvp) else products.resolve(hvp, sample.gradient, x)
        chunk_size = sample.chunk_size(x)
        noise = sample.eps
        if hvp == "finite_differences":
            noise, chunk_size = _DIFFERENCES_MARGIN * differences.error(noise), 1

        def operator(x: Vector, part: _Part, batch: tuple[Any, ...]) -> Operator:
            own = part.hvp if callable(hvp) else hvp
            return objective(part, batch, hvp=own, chunk_size=chunk_size).hessian(x)

        def at(x: Vector) -> Operator:
            shares = [_share(p.batches, functools.partial(operator, x, p)) for p in self.parts]
            return lambda vectors: jax.tree.map(
                lambda *terms: vector.total(terms), *(share(vectors) for share in shares)
            )

        return Hessian(space, x, at, sample, noise, chunk_size)


def _share(group: Group, operator: Callable[[tuple[Any, ...]], Operator]) -> Operator:
    """Return a group's part of the average. A lone batch is linearized once, for all products."""
    stacks = jax.tree.leaves(group.stacked)
    lone = None if stacks else operator(group.batch(group.stacked))

    def product(vectors: Block) -> Block:
        weight = jnp.asarray(group.weight, vector.dtype(vectors))
        if lone is not None:
            return vector.scale(weight, lone(vectors))

        def add(total: Block, row: list[Any]) -> tuple[Block, None]:
            return vector.add(total, operator(group.batch(row))(vectors)), None

        total = jax.lax.scan(add, vector.zeros_like(vectors), group.stacked)[0]
        return vector.scale(weight / len(stacks[0]), total)

    return product
