"""Curvature from products with the Jacobian alone, in memory for a few dozen vectors.

Conjugate gradients solve for the step, in variables where J's columns have a norm near 1. Their
preconditioner is the paper's: the top eigenpairs of JᵀJ, used while they stand out from the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, cg, lanes, nystrom, scaling, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton.model import Request, Solution, residuals_of
from jaxspec._problem.problem import Point, Problem, Proposal, Trial
from jaxspec._problem.squares import Linear
from jaxspec._tracing import manual

_PROBES = 16  # for the norms of J's columns, each to within about a fifth
# A solve leaves this share of the gradient. One that is to judge the point leaves the second.
_ROUGH, _ACCURATE = 0.05, 1e-4
# The limit on a solve's products begins at the first number. It doubles after each step that the
# model foresaw to within the last, since more of the same model would then have gained more.
_FIRST_LIMIT, _MAX_LIMIT, _FORESEEN = 32, 8192, 0.1
_FLAT_DELAY = 8  # a spectrum that was flat is measured again after this many times the products


class MatrixFree(NamedTuple):
    """What is kept from one step to the next. Its fields are a stored format."""

    norms: Vector  # estimates of those of J's columns
    top: LowRank  # of JᵀJ in the scaled variables
    limit: jax.Array  # on the products of a solve
    credit: jax.Array  # the products to make before `top` is measured again

    @classmethod
    def blank(cls, x: Vector) -> "MatrixFree":
        """Return one that knows nothing."""
        size = vector.size(x)
        rank = max(min(cg.rows_to_keep(size), size - 1), 1)
        top = LowRank(jnp.zeros(rank, vector.dtype(x)), block.noise(x, rank, 0))
        return cls(vector.zeros_like(x), top, jnp.int32(_FIRST_LIMIT), jnp.int32(0))

    @property
    def stiffness(self) -> Vector:
        """What D follows."""
        return self.norms

    @property
    def is_spiked(self) -> jax.Array:
        """Whether the preconditioner pays."""
        return self.top.values[0] > cg.SPIKED * self.top.values[-1]

    def after_step(self, num_products: jax.Array, agreement: jax.Array) -> "MatrixFree":
        """Return it after a step whose gain was this share of the model's."""
        longer = (abs(agreement - 1) < _FORESEEN) & (num_products >= self.limit)
        limit = jnp.where(longer, jnp.minimum(2 * self.limit, _MAX_LIMIT), self.limit)
        return self._replace(limit=limit, credit=self.credit - num_products)


def prepare(
    old: MatrixFree, problem: Problem, x: Vector, active: jax.Array
) -> tuple["Products", jax.Array]:
    """Return the model at x, and the products that it took."""
    linear = residuals_of(problem, x).linearize(x)

    def add_probe(squares: Vector, index: jax.Array) -> tuple[Vector, None]:
        image = linear.backward(jnp.sign(block.probe(linear.residuals, index)))
        return vector.add_scaled(squares, 1 / _PROBES, vector.multiply(image, image)), None

    zeros = manual.vary_alike(vector.zeros_like(x), linear.residuals)
    squares = jax.lax.scan(add_probe, zeros, jnp.arange(_PROBES))[0]
    new, rank = old._replace(norms=jax.tree.map(jnp.sqrt, squares)), len(old.top.values)

    def refresh(stale: MatrixFree) -> MatrixFree:
        scales = vector.divide(scaling.none(x), stale.norms)
        product = scaling.on_both_sides(scales, lambda v: linear.backward(linear.forward(v)))
        top = nystrom.partial(lambda vectors: jax.lax.map(product, vectors), stale.top.vectors)
        fresh = stale._replace(top=jax.lax.stop_gradient(top))
        return fresh._replace(
            credit=jnp.where(fresh.is_spiked, jnp.int32(rank), _FLAT_DELAY * rank)
        )

    due = active & (old.credit <= 0)
    count = jnp.where(due, jnp.int32(rank), 0) + _PROBES // 2
    return Products(lanes.when(due, refresh, new), linear), count


class Products(NamedTuple):
    """The model around one point."""

    kept: MatrixFree
    linear: Linear

    def multiply(self, step: Vector, exact: jax.Array) -> Vector:
        return self.linear.backward(self.linear.forward(step))

    def solve(self, request: Request, active: jax.Array) -> Solution:
        (values, vectors), eps = self.kept.top, vector.eps(request.rhs)
        scaled = scaling.on_both_sides(request.scales, lambda v: self.multiply(v, request.exact))
        # The root of (H + αI)⁻¹, as a multiple of its value beyond the top of the spectrum.
        level = values[-1] + vector.least(request.shift) + eps**0.5 * values[0]
        shares = jnp.sqrt(level / (values - values[-1] + level)) - 1
        is_spiked = self.kept.is_spiked

        def half(z: Vector) -> Vector:
            def damped() -> Vector:
                weights = jnp.where(is_spiked, shares * block.dot(vectors, z), 0)
                return vector.add(z, block.combine(weights, vectors))

            return lanes.branch(is_spiked, damped, lambda: z)

        def product(z: Vector) -> Vector:
            z = half(z)
            return half(vector.add(scaled(z), vector.multiply(request.shift, z)))

        ones, rhs = scaling.none(request.rhs), half(vector.multiply(request.scales, request.rhs))
        share = jnp.where(request.exact, _ACCURATE, _ROUGH).astype(values.dtype)
        bounds = vector.scale(share * vector.max_norm(rhs), ones)
        limit = jnp.where(request.exact, _MAX_LIMIT, self.kept.limit)
        z, solved, steps = cg.solve(
            product, rhs, bounds, active, max_steps=limit, flat=eps**2, deflate=False
        )
        return Solution(vector.multiply(request.scales, half(z)), solved, steps + 1)

    def low_rank(self) -> LowRank:
        def product(vectors: Any) -> Any:
            return jax.lax.map(lambda v: self.linear.backward(self.linear.forward(v)), vectors)

        return nystrom.partial(product, self.kept.top.vectors)

    def attempt(
        self, problem: Problem, origin: Point, proposal: Proposal
    ) -> tuple[Trial, MatrixFree, Any]:
        return problem.attempt(origin, proposal), self.kept, 0
