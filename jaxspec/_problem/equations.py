"""Equations: a sum of squares whose residuals can be read as a vector like the params."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import packing
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem import cost
from jaxspec._problem.problem import Problem
from jaxspec._problem.space import Space
from jaxspec._problem.squares import SumOfSquares, flatten


class Equations(SumOfSquares):
    """r(x) = 0. The preconditioner is `preconditioner(params, vector, *args)`, or None."""

    def __init__(
        self,
        fun: Any,
        space: Space,
        args: tuple[Any, ...],
        preconditioner: Callable[..., Any] | None,
        **options: Any,
    ) -> None:
        super().__init__(fun, space, args, None, **options)
        self.preconditioner = preconditioner
        self.square: Map = jax.jit(self._square)

    def _square(self, x: Vector) -> Vector:
        """Return r as a vector, if there are as many equations as unknowns."""
        space, given = self.space, self.as_given(x)
        leaves = jax.tree.leaves(given)
        self._loss_eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
        kinds = [
            [(cost.size(leaf.shape), jnp.iscomplexobj(leaf)) for leaf in each]
            for each in (leaves, space.leaves)
        ]
        if kinds[0] == kinds[1]:
            shaped = [a.reshape(b.shape) for a, b in zip(leaves, space.leaves, strict=True)]
            return space.encode(space.treedef.unflatten(shaped))
        own, treedef = jax.tree.flatten(x)
        parts = packing.split_inside(flatten(given, space.dtype), [leaf.shape for leaf in own])
        return jax.tree.unflatten(treedef, parts)

    def inverse(self, x: Vector) -> Map:
        """Return the user's approximation of J(x)⁻¹, or else the identity."""
        if self.preconditioner is None:
            return lambda v: v
        apply = functools.partial(self.preconditioner, self.space.decode(x))
        return lambda v: self.space.encode(apply(self.space.decode(v), *self._args))


def equations_of(problem: Problem) -> Equations:
    """Return the objective of a problem that is a system of equations."""
    assert isinstance(problem.objective, Equations)
    return problem.objective
