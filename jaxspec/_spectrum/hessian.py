"""What every spectrum tool starts from: checked inputs, and the Hessian as an operator."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from jaxspec._linalg import vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector
from jaxspec._objective import masks, products, snapshot
from jaxspec._objective.masks import Masks
from jaxspec._objective.objective import CHUNK_BUDGET, Objective, check_args, check_options
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params, Space
from jaxspec._spectrum.batches import Batches, Group, group


class Hessian(NamedTuple):
    """The Hessian at one point, averaged over the batches."""

    space: Space
    like: Vector
    product: Operator
    rounding: float  # a bound on the error of its eigenvalues, relative to the largest |λ|
    chunk_size: int  # how many vectors it can multiply at once

    def flatten(self, tree: Vector) -> jax.Array:
        """Return the vector as one array."""
        return ravel_pytree(jax.tree.map(_replicated, tree))[0]

    def unflatten(self, flat: jax.Array) -> Vector:
        """Undo `flatten`."""
        tree = ravel_pytree(jax.tree.map(_replicated, self.like))[1](flat)
        return jax.tree.map(_sharded_like, tree, self.like)


def _replicated(leaf: jax.Array) -> jax.Array:
    """Gather a leaf from a mesh with explicit axes, where JAX refuses to reshape it."""
    sharding = jax.typeof(leaf).sharding
    return jax.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf


def _sharded_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
    sharding = jax.typeof(like).sharding
    return jax.reshard(leaf, sharding) if any(sharding.spec) else leaf


class _Part(NamedTuple):
    """A group of batches, and the user's functions as traced for them."""

    fun: Callable[..., Any]
    hvp: Hvp
    batches: Group  # each is the arrays and floats of one of the user's batches


class Request(NamedTuple):
    """The arguments that all tools share, as a pytree for `compiled`."""

    params: Params  # without the masks
    masks: Masks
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
    ) -> "Request":
        """Return the request, with the objective as it is now, if its options are valid."""
        chunk_size, args = check_options(fun, hvp, chunk_size), check_args(args)
        (free, fixed), groups, parts = masks.split(params), group(batches), []
        check_size(Space.of(free).size)
        for each in groups:
            now = snapshot.take(fun, hvp, free, fixed, each.first() + args, bool(has_aux))
            parts.append(_Part(now.fun, now.hvp, each.of_data()))
        return cls(free, fixed, parts, now.data[len(parts[-1].batches.shared) :], chunk_size)

    def hessian(self) -> Hessian:
        """Return the operator. Call it inside the trace that uses it."""
        space = Space.of(self.params).packed_if_faster()

        def objective(part: _Part, batch: tuple[Any, ...], **options: Any) -> Objective:
            return Objective(part.fun, space, (self.masks, [*batch, *self.data]), **options)

        heaviest = max(self.parts, key=lambda part: sum(map(jnp.size, part.batches.first())))
        sample = objective(heaviest, heaviest.batches.first())
        x = space.encode(self.params)
        hvp: Any = heaviest.hvp
        hvp = hvp if callable(hvp) else products.resolve(hvp, sample.gradient, x)
        chunk_size = self.chunk_size or max(1, CHUNK_BUDGET // sample.cost(x).width)
        noise = max(space.eps, sample.loss_eps)
        if hvp == "finite_differences":
            noise, chunk_size = 8 * noise ** (2 / 3), 1

        def operator(part: _Part, batch: tuple[Any, ...]) -> Operator:
            own = part.hvp if callable(hvp) else hvp
            return objective(part, batch, hvp=own, chunk_size=chunk_size).hessian(x)

        parts = [_share(part.batches, functools.partial(operator, part)) for part in self.parts]

        def product(vectors: Block) -> Block:
            return jax.tree.map(lambda *terms: vector.total(terms), *(f(vectors) for f in parts))

        rounding = max(32 * float(jnp.finfo(space.dtype).eps), 2 * noise)
        return Hessian(space, x, product, rounding, chunk_size)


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
