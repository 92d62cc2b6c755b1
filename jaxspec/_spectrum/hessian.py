"""What every spectrum tool starts from: checked inputs, and the Hessian as an operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from jaxspec._linalg import vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector
from jaxspec._objective import products
from jaxspec._objective.objective import CHUNK_BUDGET, Objective, check_args, check_options
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params, Space, as_params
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


class Request(NamedTuple):
    """The arguments that all tools share, as a pytree for `compiled`."""

    fun: Callable[..., Any]
    params: Params
    args: tuple[Any, ...]
    groups: list[Group]
    has_aux: bool
    hvp: Hvp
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
    ) -> "Request":
        """Return the request if its options are valid."""
        chunk_size, args = check_options(fun, hvp, chunk_size), check_args(args)
        return cls(fun, as_params(params), args, group(batches), bool(has_aux), hvp, chunk_size)

    def hessian(self) -> Hessian:
        """Return the operator. Call it inside the trace that uses it."""
        space = Space.of(self.params).packed_if_faster()

        def objective(batch: tuple[Any, ...], **options: Any) -> Objective:
            return Objective(self.fun, space, batch + self.args, has_aux=self.has_aux, **options)

        heaviest = max(self.groups, key=_batch_size)
        sample = objective(heaviest.batch(_first_row(heaviest)))
        x = space.encode(self.params)
        hvp = self.hvp if callable(self.hvp) else products.resolve(self.hvp, sample.gradient, x)
        chunk_size = self.chunk_size or max(1, CHUNK_BUDGET // sample.cost(x).width)
        noise = max(space.eps, sample.loss_eps)
        if hvp == "finite_differences":
            noise, chunk_size = 8 * noise ** (2 / 3), 1

        def operator(batch: tuple[Any, ...]) -> Operator:
            return objective(batch, hvp=hvp, chunk_size=chunk_size).hessian(x)

        parts = [_share(group, operator) for group in self.groups]

        def product(vectors: Block) -> Block:
            return jax.tree.map(lambda *terms: vector.total(terms), *(f(vectors) for f in parts))

        rounding = max(32 * float(jnp.finfo(space.dtype).eps), 2 * noise)
        return Hessian(space, x, product, rounding, chunk_size)


def _first_row(group: Group) -> list[Any]:
    return jax.tree.map(lambda leaf: leaf[0], group.stacked)


def _batch_size(group: Group) -> int:
    return sum(getattr(leaf, "size", 0) for leaf in group.shared + _first_row(group))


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
