"""General constraints: as the user gives them, and as one function of vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._linalg import packing
from jaxspec._linalg.vector import Vector
from jaxspec._problem.parts import Fixed, Parts
from jaxspec._problem.space import Params, Space
from jaxspec._tracing import as_new, capture, explicit, split_data


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The constraint `lower <= fun(params, *args) <= upper`. Equal bounds make an equality.

    It is a pytree of its bounds, which may be traced, batched and differentiated.

    Attributes:
        fun: Returns a real scalar or array. It gets the same `args` as the objective.
        lower: A number, or an array that broadcasts to that shape. None or −inf means no bound.
        upper: Likewise, with None or inf for no bound.

    Notes:
        - Without a `tol`, success means that each constraint holds to about 1e-10 of the size of
          its terms, or 1e-6 in float32. Where no progress is left, 2e-7 and 2e-5 will do.
        - The multipliers have fewer digits than the params: in float32 three or four, and now and
          then two.
        - Constraints may repeat each other. They do not go with `escape_saddles`, or with a
          function as `hvp`.
    """

    fun: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = np.inf

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"A Constraint needs a function fun(params, *args) first, got {self.fun!r}."
            )
        lower, upper = _bound("lower", self.lower, -np.inf), _bound("upper", self.upper, np.inf)
        vars(self).update(lower=lower, upper=upper)
        try:
            np.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                f"A Constraint's bounds have the shapes {np.shape(lower)} and {np.shape(upper)}, "
                "which do not broadcast."
            ) from None
        if not _checks.is_traced((lower, upper)) and np.any(np.greater(lower, upper)):
            raise ValueError(
                f"A Constraint's `lower` must not be above its `upper`, got {lower} and {upper}."
            )


def _unflatten(fun: Any, bounds: Any) -> Constraint:
    new = object.__new__(Constraint)  # JAX may put anything in the leaves' places.
    vars(new).update(fun=fun, lower=bounds[0], upper=bounds[1])
    return new


jax.tree_util.register_pytree_node(Constraint, lambda c: ((c.lower, c.upper), c.fun), _unflatten)


def _bound(name: str, bound: Any, absent: float) -> Any:
    if bound is None:
        return absent
    if _checks.is_traced(bound):
        return jnp.asarray(bound)
    if (array := np.asarray(bound)).dtype.kind not in "iufV":
        raise TypeError(f"A Constraint's `{name}` must be real numbers, got {bound!r}.")
    if np.any(np.isnan(array) | (array == -absent)):
        raise ValueError(f"A Constraint's `{name}` must not be NaN or {-absent}, got {bound}.")
    return array.astype(float) if array.ndim else float(array)


def check(option: Any) -> Any:
    """Return the `constraints` option if it is valid, or None if it holds none."""
    if option is None or (isinstance(option, list | tuple) and not option):
        return None
    for each in option if isinstance(option, list | tuple) else [option]:
        if not isinstance(each, Constraint):
            raise TypeError(
                f"`constraints` must be a jaxspec.Constraint or a list of them, got {each!r}. "
                "SciPy's forms are for jaxspec.scipy_method."
            )
    return option


def _is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint)


class Snapshot(NamedTuple):
    """The constraints at one call. The last three are pytrees like the option."""

    fun: Callable[..., Any]  # fun(free, fixed, data, own), where `data` is the objective's
    own: list[Any]  # the arrays in the functions themselves
    lower: Any
    upper: Any
    like: Any  # the shapes and dtypes that the functions return


def snapshot(option: Any, params: Parts, args: tuple[Any, ...], data: list[Any]) -> Snapshot:
    """Trace the functions. `data` begins with that of `args`."""
    constraints, treedef = jax.tree.flatten(option, is_leaf=_is_constraint)
    own, rebuild = split_data([each.fun for each in constraints])
    rebuild_args = split_data(args)[1]

    shapes: list[jax.ShapeDtypeStruct] = []

    def values(free: Params, fixed: Fixed, data: list[Any], own: list[Any]) -> Any:
        inputs = params.as_argument(free, fixed), *rebuild_args(data)
        outputs = list(map(_checked, [fun(*inputs) for fun in rebuild(own)], constraints))
        shapes[:] = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in outputs]
        return jax.tree.unflatten(treedef, outputs)

    fun = capture(values, params.free, params.fixed, data, own)
    if not shapes:  # Under `jax.disable_jit` nothing has been traced.
        jax.eval_shape(values, params.free, params.fixed, data, own)
    sides = ([as_new(getattr(each, side)) for each in constraints] for side in ("lower", "upper"))
    return Snapshot(fun, own, *(jax.tree.unflatten(treedef, part) for part in (*sides, shapes)))


def at_start(option: Any, params: Parts, args: tuple[Any, ...]) -> list[Any]:
    """Return what the functions give for the params as they are."""
    start = params.as_argument(params.free, params.fixed)
    return [each.fun(start, *args) for each in jax.tree.leaves(option, is_leaf=_is_constraint)]


def _checked(output: Any, constraint: Constraint) -> jax.Array:
    try:
        value = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            f"A Constraint's `fun` must return a scalar or one array, got {output!r}."
        ) from None
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"A Constraint's `fun` must return real floats, got dtype {value.dtype}. For "
            "g(x) <= b, write Constraint(g, upper=b)."
        )
    shape = np.broadcast_shapes(np.shape(constraint.lower), np.shape(constraint.upper))
    pairs = zip(shape[::-1], value.shape[::-1], strict=False)
    if len(shape) > value.ndim or any(side not in (1, wanted) for side, wanted in pairs):
        raise ValueError(
            f"A Constraint's `fun` returns the shape {value.shape}, but its bounds have {shape}."
        )
    return value


class Constraints(NamedTuple):
    """lower ≤ c(x) ≤ upper, with all the constraints in one array."""

    values: Callable[[Vector], jax.Array]  # c
    lower: jax.Array
    upper: jax.Array
    like: Any

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(self.like))

    def violations(self, values: jax.Array) -> jax.Array:
        """Return how far each value is outside its bounds."""
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)

    def as_given(self, flat: jax.Array) -> Any:
        """Return an array with an entry for each constraint in the shapes of the user's."""
        leaves, treedef = jax.tree.flatten(self.like)
        return jax.tree.unflatten(treedef, packing.split_inside(flat, [x.shape for x in leaves]))


def bind(taken: Snapshot, space: Space, args: tuple[Any, ...]) -> Constraints:
    """Return the constraints as a function of the space's vectors."""

    def join(tree: Any) -> jax.Array:
        def row(leaf: Any, model: Any) -> jax.Array:
            whole = explicit.gathered(jnp.asarray(leaf, space.dtype))
            return jnp.broadcast_to(whole, model.shape).ravel()

        return jnp.concatenate(jax.tree.leaves(jax.tree.map(row, tree, taken.like)))

    values = jax.jit(lambda x: join(taken.fun(space.decode(x), *args, taken.own)))
    return Constraints(values, join(taken.lower), join(taken.upper), taken.like)
