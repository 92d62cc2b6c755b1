"""Vectors: pytrees of real arrays that share one dtype."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

Vector: TypeAlias = Any
Map: TypeAlias = Callable[[Vector], Vector]

# Several sums over a leaf this short share one kernel, which adds in sequence. In float32, a
# longer leaf needs the accuracy of `jnp.sum`, which on a CPU costs three kernels and a pass each.
_SHORT = 2**14

add = optax.tree.add
sub = optax.tree.sub
size = optax.tree.size
zeros_like = optax.tree.zeros_like


def dtype(tree: Vector) -> Any:
    """Return the dtype of the leaves."""
    return jax.tree.leaves(tree)[0].dtype


def eps(tree: Vector) -> float:
    """Return the rounding unit of the leaves."""
    return float(jnp.finfo(dtype(tree)).eps)


def total(parts: Any) -> jax.Array:
    """Return the sum of a pytree's leaves, which have one shape."""
    return functools.reduce(jnp.add, jax.tree.leaves(parts))


def scale(factor: Any, tree: Vector) -> Vector:
    """Return factor · tree."""
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def add_scaled(base: Vector, factor: Any, other: Vector) -> Vector:
    """Return base + factor · other."""
    return jax.tree.map(lambda a, b: a + factor * b, base, other)


def _sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    if (terms[0].size > _SHORT and terms[0].dtype != np.float64) or len(terms) == 1:
        return tuple(map(jnp.sum, terms))
    return _sums_in_one_kernel(*terms)


@jax.custom_jvp
def _sums_in_one_kernel(*terms: jax.Array) -> tuple[jax.Array, ...]:
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    axes = tuple(range(terms[0].ndim))
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), axes)


# JAX's own rule fails unless every term has a tangent.
_sums_in_one_kernel.defjvp(lambda terms, dots: (_sums(*terms), tuple(map(jnp.sum, dots))))


def dots(*pairs: tuple[Vector, Vector]) -> tuple[jax.Array, ...]:
    """Return several inner products, in one pass."""
    products = [jax.tree.leaves(jax.tree.map(jnp.multiply, *pair)) for pair in pairs]
    by_leaf = [_sums(*terms) for terms in zip(*products, strict=True)]
    return tuple(map(total, zip(*by_leaf, strict=True)))


def dot(first: Vector, second: Vector) -> jax.Array:
    """Return the inner product."""
    return dots((first, second))[0]


def norm_and_dots(tree: Vector, *pairs: tuple[Vector, Vector]) -> tuple[jax.Array, ...]:
    """Return `norm(tree)` and then `dots(*pairs)`, in one pass."""
    info = jnp.finfo(dtype(tree))
    factor = 2.0 ** (3 * info.maxexp // 4)
    # The squares are summed on three scales, and one of them is in range. The minimum keeps the
    # compiler from taking the factor out of the square.
    up, down = (
        jax.tree.map(lambda x, c=c: jnp.minimum(c * x, info.max), tree)
        for c in (factor, 1 / factor)
    )
    plain, small, large, *rest = dots((tree, tree), (up, up), (down, down), *pairs)
    low, high = plain < info.tiny / info.eps**2, plain == jnp.inf
    root = jnp.sqrt(jnp.where(low, small, jnp.where(high, large, plain)))
    return jnp.where(low, root / factor, jnp.where(high, root * factor, root)), *rest


def norm(tree: Vector) -> jax.Array:
    """Return the Euclidean norm, also where the squares would overflow or underflow.

    A gradient of 1e-23 in float32 would otherwise have norm zero, and pass any tolerance.
    """
    return norm_and_dots(tree)[0]


@jax.custom_jvp
def smooth_norm(tree: Vector) -> jax.Array:
    """Like `norm`, with a derivative of zero at zero."""
    return norm(tree)


@smooth_norm.defjvp
def _norm_change(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    length = smooth_norm(*primals)
    return length, dot(scale(divide(jnp.ones_like(length), length), *primals), *tangents)


def max_norm(tree: Vector) -> jax.Array:
    """Return the largest size of an entry."""
    return largest(absolute(tree))


def extent(x: Vector) -> jax.Array:
    """Return 1 + |x|: the length of a long step from x, where nothing else gives a scale."""
    return 1 + norm(x)


def equal(first: Vector, second: Vector) -> jax.Array:
    """Return whether all entries agree."""
    same = jax.tree.map(lambda a, b: jnp.all(a == b), first, second)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same))


def largest(tree: Vector) -> jax.Array:
    """Return the largest entry."""
    return functools.reduce(jnp.maximum, map(jnp.max, jax.tree.leaves(tree)))


def least(tree: Vector) -> jax.Array:
    """Return the least entry."""
    return functools.reduce(jnp.minimum, map(jnp.min, jax.tree.leaves(tree)))


def within(tree: Vector, bounds: Vector) -> jax.Array:
    """Return whether no entry is NaN or larger in size than its own bound."""
    return least(jax.tree.map(lambda entry, bound: jnp.abs(entry) <= bound, tree, bounds))


def largest_of(
    measure: Callable[..., tuple[jax.Array, ...]], *trees: Vector
) -> tuple[jax.Array, ...]:
    """Return the largest entry of each array that `measure` makes of the leaves, in one pass.

    The arrays hold flags, or numbers that are not negative. It has no derivative.
    """

    def of_leaf(*leaves: jax.Array) -> tuple[jax.Array, ...]:
        parts = measure(*leaves)
        if parts[0].size > _SHORT:
            return tuple(map(jnp.max, parts))
        zeros, axes = tuple(np.zeros((), part.dtype) for part in parts), range(parts[0].ndim)
        return jax.lax.reduce(parts, zeros, lambda a, b: tuple(map(jnp.maximum, a, b)), axes)

    by_leaf = map(of_leaf, *map(jax.tree.leaves, jax.lax.stop_gradient(trees)))
    return tuple(functools.reduce(jnp.maximum, parts) for parts in zip(*by_leaf, strict=True))


def multiply(first: Vector, second: Vector) -> Vector:
    """Return the product entry by entry. The second may be a block."""
    return jax.tree.map(jnp.multiply, first, second)


def divide(first: Vector, second: Vector) -> Vector:
    """Return the quotient entry by entry, and zero where the divisor is."""
    return jax.tree.map(
        lambda a, b: jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b)), first, second
    )


def without(flags: Vector, tree: Vector) -> Vector:
    """Return a vector or a block with zeros where the flags are set."""
    return jax.tree.map(lambda flag, leaf: jnp.where(flag, 0, leaf), flags, tree)


def absolute(tree: Vector) -> Vector:
    """Return the size of each entry."""
    return jax.tree.map(jnp.abs, tree)


def relative_size(step: Vector, x: Vector) -> jax.Array:
    """Return the largest move of a coordinate of x, as a share of 1 + its size."""
    # A maximum by itself is compiled as several kernels, and beside another as one.
    size, moves = largest_of(lambda step, x: (abs(step) / (1 + abs(x)), step != 0), step, x)
    return jnp.where(moves, size, 0)
