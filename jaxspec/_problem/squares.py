"""Half a sum of squares: its residuals as one real array, and their Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._problem import cost, products
from jaxspec._problem.objective import CHUNK_BUDGET, Objective
from jaxspec._problem.robust import Loss
from jaxspec._problem.space import Space
from jaxspec._tracing import explicit, manual

_REVERSE_PASSES = 2  # a reverse pass stores what the forward one computed, and reads it again


def split_residuals(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """Return the residuals, with an array at each leaf, and the aux of what the function gave."""
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, the function must return a pair (residuals, aux).")
    residuals, aux = output if has_aux else (output, None)

    def checked(path: Any, leaf: Any) -> jax.Array:
        dtype = getattr(leaf, "dtype", type(leaf))
        if dtype not in (int, float, complex) and not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(
                "The residuals must be real or complex floating arrays, but residuals"
                f"{jax.tree_util.keystr(path)} is of type {getattr(dtype, '__name__', dtype)}. If "
                "that is aux, return (residuals, aux) and set `has_aux=True`."
            )
        return jnp.asarray(float(leaf) if isinstance(leaf, int) else leaf)

    residuals = jax.tree.map_with_path(checked, residuals)
    if not any(cost.size(leaf.shape) for leaf in jax.tree.leaves(residuals)):
        raise ValueError("There are no residuals: every leaf is None or empty.")
    return residuals, aux


def flatten(residuals: Any, dtype: Any, factor: Callable[..., Any] | None = None) -> jax.Array:
    """Return the residuals in one real array, each times `factor(leaf)`. A complex one is two."""
    rows = []
    for leaf in jax.tree.leaves(residuals):
        is_complex = jnp.iscomplexobj(leaf)
        leaf = leaf if is_complex else leaf.astype(dtype)
        for part in (jnp.real(leaf), jnp.imag(leaf)) if is_complex else (leaf,):
            rows.append((part if factor is None else part * factor(leaf)).astype(dtype).ravel())
    if len({jax.typeof(row).sharding.spec for row in rows}) > 1:
        rows = explicit.gathered(rows)
    return jnp.concatenate(rows)


def underflow(residuals: jax.Array) -> jax.Array:
    """Return whether the residuals are too small for changes of their squares to show."""
    size, info = vector.max_norm(residuals), jnp.finfo(residuals.dtype)
    return (size > 0) & (size < float(info.tiny / info.eps) ** 0.5)


class Linear(NamedTuple):
    """The residuals r at a point, and the products with their Jacobian J."""

    residuals: jax.Array
    forward: Callable[[Vector], jax.Array]  # v ↦ J v
    backward: Callable[[jax.Array], Vector]  # u ↦ Jᵀ u


class Residuals:
    """A function from vectors like `x` to one real array. Build one inside each trace."""

    def __init__(self, function: Callable[[Vector], jax.Array], x: Vector) -> None:
        self.at, self._x = jax.jit(function), x

    def weighted(self, weights: jax.Array, vanish: Any = False) -> "Residuals":
        """Return them with each multiplied by its weight.

        With `vanish` they keep only their derivatives, so that the Hessian of their sum is JᵀJ.
        """

        def at(x: Vector) -> jax.Array:
            values = weights * self.at(x)
            if vanish is False:
                return values
            return values - jnp.where(vanish, jax.lax.stop_gradient(values), 0)

        return Residuals(at, self._x)

    @functools.cached_property
    def _jaxpr(self) -> Any:
        return jax.make_jaxpr(self.at)(self._x).jaxpr

    @functools.cached_property
    def count(self) -> int:
        """Their number m."""
        return cost.size(jax.eval_shape(self.at, self._x).shape)

    @functools.cached_property
    def cost(self) -> cost.Cost:
        """What they cost as `gradient`, and one more column of J as `column`."""
        return cost.estimate(self._jaxpr)

    @functools.cached_property
    def has_forward(self) -> bool:
        """Whether JAX can compute J v."""
        return products.failure(products.forward_over_reverse, self.at, self._x) is None

    @functools.cached_property
    def has_reverse(self) -> bool:
        """Whether JAX can compute Jᵀ u."""
        return products.refusal(jax.grad(lambda x: jnp.sum(self.at(x))), self._x) is None

    @property
    def by_columns(self) -> bool:
        """Whether J is cheaper to form by its columns than by its rows."""
        tall = vector.size(self._x) <= _REVERSE_PASSES * self.count
        return self.has_forward if tall else not self.has_reverse

    @property
    def passes(self) -> int:
        """The products that it takes to form J."""
        return vector.size(self._x) if self.by_columns else self.count

    @property
    def jacobian_cost(self) -> float:
        """What that costs."""
        each = self.cost.column * (1 if self.by_columns else _REVERSE_PASSES)
        return self.cost.gradient + self.passes * each

    def _each(self, function: Callable[[Any], Any], rows: Any) -> Any:
        chunk_size = max(1, CHUNK_BUDGET // self.cost.width)
        if block.length(rows) <= chunk_size:
            return jax.vmap(function)(rows)
        return jax.lax.map(function, rows, batch_size=chunk_size)

    def _columns(self, x: Vector) -> tuple[jax.Array, jax.Array]:
        axes = block.identity(jax.lax.stop_gradient(x), vector.size(x))
        if {"scan", "while"} & cost.primitives(self._jaxpr):
            # Unlike `jax.linearize`, this stores nothing of each trip.
            values, columns = self._each(lambda axis: jax.jvp(self.at, (x,), (axis,)), axes)
            return values[0], columns
        values, forward = jax.linearize(self.at, x)
        squares = vector.dot(values, values)
        # The branch keeps the compiler from working out each sine again for each column.
        return values, lanes.branch(
            ~jnp.isnan(squares),
            lambda: self._each(forward, axes),
            lambda: squares * block.zeros(values, vector.size(x)),
        )

    def jacobian(self, x: Vector) -> tuple[jax.Array, jax.Array]:
        """Return r and Jᵀ, whose rows are in the order of `block.coordinates`."""
        if self.by_columns:
            return self._columns(x)
        values, pullback = jax.vjp(self.at, x)
        axes = manual.vary_alike(jnp.eye(len(values), dtype=values.dtype), values)
        return values, self._each(lambda axis: block.coordinates(pullback(axis)[0]), axes).T

    def linearize(self, x: Vector) -> Linear:
        """Return the products at x. Where JAX has only one of them, J is formed."""
        if self.has_forward and self.has_reverse:
            values, forward = jax.linearize(self.at, x)
            transposed = jax.linear_transpose(forward, x)
            return Linear(values, forward, lambda u: transposed(manual.vary_alike(u, values))[0])
        values, columns = self.jacobian(x)
        return Linear(
            values,
            lambda v: block.matmul(block.coordinates(v), columns),
            lambda u: block.from_coordinates(block.dot(columns, u), x),
        )


class SumOfSquares(Objective):
    """f(x) = ½ |r(x)|², where `fun` returns residuals. The options are those of `Objective`."""

    def __init__(
        self, fun: Any, space: Space, args: tuple[Any, ...], loss: Loss | None, **options: Any
    ) -> None:
        super().__init__(fun, space, args, **options)
        self.loss = loss
        self._residuals: Residuals | None = None

    def as_given(self, x: Vector) -> Any:
        """Return the residuals as the user's function does."""
        output = self._fun(self.space.decode(x), *self._args)
        return output[0] if self._has_aux else output

    def residuals(self, like: Vector) -> Residuals:
        """Return r, with the robust loss folded in."""
        if self._residuals is None:
            self._residuals = Residuals(self._flat, like)
        return self._residuals

    def _flat(self, x: Vector) -> jax.Array:
        given = self.as_given(x)
        self._loss_eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(given))
        return flatten(given, self.space.dtype, None if self.loss is None else self.loss.shrink)

    def _value(self, x: Vector) -> jax.Array:
        residuals = self.residuals(x).at(x)
        return vector.dot(residuals, residuals) / 2

    def underflows(self, x: Vector) -> jax.Array:
        return underflow(self.residuals(x).at(x))

    def weighted(self, like: Vector, weights: jax.Array, vanish: Any = False) -> "SumOfSquares":
        """Return the objective of `Residuals.weighted`."""
        options = {"has_aux": self._has_aux, "project": self._project, "cost": self.cost(like)}
        other = SumOfSquares(self._fun, self.space, self._args, self.loss, **options)
        other._residuals = self.residuals(like).weighted(weights, vanish)
        other._loss_eps = self._loss_eps
        return other
