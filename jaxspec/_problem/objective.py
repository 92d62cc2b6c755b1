"""The user's function as a function of vectors: value, gradient and block Hessian products."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem import cost, differences, gradients, products
from jaxspec._problem.cost import Cost
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Space
from jaxspec._tracing import manual

# By default a block product is split so that no array inside it holds more numbers than this:
# 256 MiB in float64.
CHUNK_BUDGET = 2**25


def check_args(args: Any) -> tuple[Any, ...]:
    """Return the objective's extra arguments as a tuple."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, got {type(args).__name__}. For one, write args=(data,)."
        )
    return tuple(args)


def check_options(fun: Any, hvp: Hvp, chunk_size: int | None) -> int | None:
    """Check the options of an objective, and return `chunk_size` as a Python int."""
    if not callable(fun):
        raise TypeError(f"`fun` must be a function fun(params, *args), got {fun!r}.")
    products.check(hvp)
    return None if chunk_size is None else _checks.static_count("chunk_size", chunk_size, minimum=1)


def split_output(output: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """Return the scalar loss and the aux of what `fun` returned."""
    is_sequence = isinstance(output, tuple | list)
    if has_aux and not (is_sequence and len(output) == 2):
        raise TypeError("With `has_aux=True`, `fun` must return a pair (loss, aux).")
    if is_sequence and not has_aux:
        raise TypeError("`fun` returned a tuple. If that is (loss, aux), set `has_aux=True`.")
    loss, aux = output if has_aux else (output, None)
    if not isinstance(loss, float | int) and not hasattr(loss, "dtype"):
        raise TypeError(f"`fun` must return a scalar loss, got {type(loss).__name__}.")
    loss = jnp.asarray(loss)
    if loss.size != 1:
        raise ValueError(f"`fun` must return a scalar loss, got shape {loss.shape}. Sum it first.")
    if not jnp.issubdtype(loss.dtype, jnp.floating):
        raise TypeError(f"`fun` must return a real floating scalar loss, got dtype {loss.dtype}.")
    return loss.reshape(()), aux


class Objective:
    """f(x) = fun(params, *args) on the vectors of a space. Build one inside each trace.

    Args:
        fun: The user's function.
        space: The space of its params.
        args: Its other arguments.
        has_aux: Whether it returns (loss, aux).
        hvp: How to multiply by the Hessian.
        chunk_size: How many vectors to multiply at once. None keeps to `CHUNK_BUDGET`.
        project: Brings a probe of finite differences back to where f may be evaluated.
        eps: The rounding unit inside `fun`, if that is coarser than its input and output show.
        cost: What it costs, if that is known from another objective with the same `fun`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        space: Space,
        args: tuple[Any, ...] = (),
        *,
        has_aux: bool = False,
        hvp: Hvp = "auto",
        chunk_size: int | None = None,
        project: Map | None = None,
        eps: float = 0.0,
        cost: Cost | None = None,
    ) -> None:
        if space.size == 0:
            raise ValueError("`params` holds no numbers: every leaf is None or empty.")
        self.space = space
        self._fun, self._args, self._has_aux = fun, args, has_aux
        self.hvp, self._chunk_size, self._project = hvp, chunk_size, project
        self._loss_eps, self._inner_eps = space.eps, eps
        self._modes: dict[str, Any] = {}
        self._cost = cost
        self.value_and_grad = gradients.ValueAndGrad(self.value)

    def value(self, x: Vector) -> jax.Array:
        """Return f(x) in the working dtype."""
        return manual.averaged_over_copies(self._value, x)(x)

    def _value(self, x: Vector) -> jax.Array:
        loss, _ = split_output(self._fun(self.space.decode(x), *self._args), self._has_aux)
        if shared := manual.axes(x) - manual.axes(loss):
            raise ValueError(
                f"Along the axes {sorted(shared)} of `shard_map`, the params differ between "
                "devices but the loss does not. Replicate the params, or give each device a loss "
                "of its own. To shard the params of one problem, use jax.jit and not shard_map."
            )
        self._loss_eps = float(jnp.finfo(loss.dtype).eps)
        return loss.astype(self.space.dtype)

    def with_value(self, value: Callable[[Vector], jax.Array], eps: float) -> "Objective":
        """Return another function of the same vectors, made of this one and of parts with `eps`."""
        space = self.space
        return Objective(
            lambda params: value(space.encode(params)),
            space,
            hvp=self.hvp,
            chunk_size=self._chunk_size,
            project=self._project,
            eps=max(eps, self.eps),
        )

    def underflows(self, x: Vector) -> Any:
        """Return whether f(x) is known to be too small for its changes to show."""
        return False

    def gradient(self, x: Vector) -> Vector:
        """Return ∇f(x)."""
        return self.value_and_grad(x)[1]

    @property
    def loss_eps(self) -> float:
        """The rounding unit of the values returned so far."""
        return max(self._loss_eps, float(jnp.finfo(self.space.dtype).eps))

    @property
    def eps(self) -> float:
        """The rounding unit of a gradient: the coarser of the params' and the loss's."""
        return max(self.space.eps, self.loss_eps, self._inner_eps)

    @property
    def names_product(self) -> bool:
        """Whether the user chose how to multiply by the Hessian."""
        return callable(self.hvp) or self.hvp != "auto"

    def product_eps(self, x: Vector) -> float:
        """Return the relative error of a true Hessian product."""
        return self.eps if self.has_exact_products(x) else differences.error(self.eps)

    def has_exact_products(self, x: Vector) -> bool:
        """Return whether a true Hessian product comes from automatic differentiation."""
        return self._mode(x, true=True) in products.EXACT

    def is_smooth(self, x: Vector) -> bool:
        """Return whether its Hessian products can be differentiated in turn."""
        return callable(self.hvp) or self.has_exact_products(x)

    def _mode(self, x: Vector, *, true: bool) -> Hvp:
        hvp = "auto" if true and callable(self.hvp) else self.hvp
        if callable(hvp):
            return hvp
        if hvp not in self._modes:
            self._modes[hvp] = products.resolve(hvp, self.gradient, x)
        return self._modes[hvp]

    def cost(self, x: Vector) -> Cost:
        """Estimate what gradients and Hessian products cost. The estimate is made once."""
        if self._cost is None:
            self._cost = cost.estimate(jax.make_jaxpr(self.value_and_grad)(x).jaxpr)
        return self._cost

    def chunk_size(self, x: Vector) -> int:
        """Return how many vectors to multiply at once."""
        return self._chunk_size or max(1, CHUNK_BUDGET // self.cost(x).width)

    def hessian(self, x: Vector, *, true: bool = False) -> Operator:
        """Return the map from a block V to ∇²f(x) V. Work that depends on x alone is done once.

        With `true`, a product of the user's own is passed over, since it may be an approximation.
        """
        space, hvp = self.space, self._mode(x, true=true)
        product: Map
        if callable(hvp):
            product = functools.partial(self._own_product, hvp, space.decode(x))
        elif hvp in products.EXACT:
            product = products.EXACT[hvp](self.gradient, x)
        else:
            product = differences.product(self.gradient, x, self.eps, self._project)
            return jax.vmap(product)
        chunk_size = self.chunk_size(x)
        # If the vectors share next to no work, a block only drives a CPU's arrays out of cache.
        unshared = not self._chunk_size and self.cost(x).shares_little

        def in_turn(vectors: Block) -> Block:
            return jax.lax.map(product, vectors)

        def in_chunks(vectors: Block) -> Block:
            if block.length(vectors) <= chunk_size:
                return jax.vmap(product)(vectors)
            return jax.lax.map(product, vectors, batch_size=chunk_size if chunk_size > 1 else None)

        def apply(vectors: Block) -> Block:
            if unshared and block.length(vectors) > 1:
                return jax.lax.platform_dependent(vectors, cpu=in_turn, default=in_chunks)
            return in_chunks(vectors)

        return apply

    def hessian_times(self, x: Vector, vectors: Block) -> Block:
        """Return `hessian(x)(vectors)`, for a caller that has no other block."""
        if not self.names_product and block.length(vectors) <= self.chunk_size(x):
            shared = self._chunk_size or not self.cost(x).shares_little
            if shared and (images := products.in_one_pass(self.gradient, x, vectors)) is not None:
                return images
        return self.hessian(x)(vectors)

    def _own_product(self, hvp: Callable[..., Any], params: Any, direction: Vector) -> Vector:
        image = hvp(params, self.space.decode(direction), *self._args)
        _checks.like_params(image, params, "`hvp` must return")
        return self.space.encode(image)
