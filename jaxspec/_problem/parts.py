"""The params, split into the leaves that vary and those that do not.

The methods see only the free params, with None in the place of every other leaf. Held fixed are:

- booleans, and leaves that are not numbers, such as a model's activation functions;
- what a model's own library does not train: an nnx `Variable` beside the `Param`s, such as the
  statistics of a `BatchNorm`, and a Python number in a layer of `equinox.nn`, like a dropout rate.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._problem.space import Params, Space, as_array
from jaxspec._tracing import as_new

# The numbers that do not vary, as arrays in a tree like the params with None at every other leaf.
# It is None itself if there are none. They are traced, and have places in a stored state.
Fixed: TypeAlias = Any


def is_none(node: Any) -> bool:
    """Serve as `is_leaf`, so that the places that hold None are visited too."""
    return node is None


class Parts(NamedTuple):
    """The user's params, taken apart. It is not for a compiled function."""

    free: Params  # floating arrays
    fixed: Fixed
    objects: dict[int, Any]  # the leaves that do not vary and are no arrays, by their places
    flags: dict[int, Any]  # the bools among them that are no model's, as NumPy's

    def whole(self, free: Params, fixed: Fixed) -> Params:
        """Return params as the user gave them."""
        return _fill(merge(free, fixed), self.objects)

    def as_argument(self, free: Params, fixed: Fixed) -> Params:
        """Return params for the user's functions, where a flag is good for `if` and for `~`."""
        return _fill(merge(free, fixed), self.objects | self.flags)

    def free_part(self, tree: Params) -> Params:
        """Return what a tree like the params has in the places of the free ones."""
        return drop(_fill(tree, dict.fromkeys(self.objects)), self.fixed)


def split(params: Params, name: str = "params", *, as_model: bool = True) -> Parts:
    """Take the params apart. Without `as_model`, every number but a boolean varies."""
    leaves, treedef = jax.tree.flatten(params, is_leaf=is_none)
    untrained = _untrained(params) if as_model else [False] * len(leaves)
    free: list[Any] = [None] * len(leaves)
    fixed, objects = free.copy(), {}
    for place, (leaf, held) in enumerate(zip(leaves, untrained, strict=True)):
        array = None if leaf is None else as_array(leaf)
        if array is not None and not held and array.dtype != bool:
            free[place] = array
        elif array is not None and isinstance(leaf, jax.Array | np.ndarray | np.generic):
            fixed[place] = leaf if isinstance(leaf, jax.Array) else jnp.array(as_new(leaf))
        elif leaf is not None:
            fixed[place], objects[place] = array, leaf
    has_fixed = any(array is not None for array in fixed)
    if has_fixed and not any(array is not None and array.size for array in free):
        raise ValueError(
            f"`{name}` holds only booleans and other leaves that are held fixed, so nothing is "
            "left to vary. Give the leaves to optimise a floating dtype."
        )
    if objects and all(array is None for array in free):
        path, leaf = jax.tree.leaves_with_path(params)[0]
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is {leaf!r}, not an array of numbers, and no "
            "other leaf is one. A container of arrays must be a pytree (see "
            "jax.tree_util.register_dataclass)."
        )
    free, fixed = (jax.tree.unflatten(treedef, arrays) for arrays in (free, fixed))
    flags = {i: np.bool_(x) for i, x in objects.items() if type(x) is bool and not untrained[i]}
    return Parts(free, fixed if has_fixed else None, objects, flags)


def _untrained(params: Params) -> list[bool]:
    """Return for each leaf, None included, whether the model's own library would hold it fixed."""
    # A model can come from a library only if that has been imported.
    equinox, nnx = sys.modules.get("equinox"), sys.modules.get("flax.nnx")
    module, variable, param = (
        getattr(library, name, ())
        for library, name in ((equinox, "Module"), (nnx, "Variable"), (nnx, "Param"))
    )
    pairs = list(_with_owners(params, (module, variable), None))
    has_params = any(isinstance(owner, param) for _, owner in pairs)
    layers = getattr(equinox, "nn", None)

    def is_held(leaf: Any, owner: Any) -> bool:
        if isinstance(owner, variable):
            return has_params and not isinstance(owner, param)
        is_layer = getattr(layers, type(owner).__name__, None) is type(owner)
        return owner is not None and isinstance(leaf, int | float if is_layer else bool)

    return [is_held(*pair) for pair in pairs]


def _with_owners(tree: Any, kinds: Any, owner: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each leaf with the nearest node above it that is of one of these kinds."""
    owner = tree if isinstance(tree, kinds) else owner
    for node in jax.tree.leaves(
        tree, is_leaf=lambda node: node is None or (node is not tree and isinstance(node, kinds))
    ):
        if node is not tree and isinstance(node, kinds):
            yield from _with_owners(node, kinds, owner)
        else:
            yield node, owner


def _fill(tree: Params, fill: dict[int, Any]) -> Params:
    if not fill:
        return tree
    leaves, treedef = jax.tree.flatten(tree, is_leaf=is_none)
    return jax.tree.unflatten(treedef, [fill.get(i, leaf) for i, leaf in enumerate(leaves)])


def merge(free: Params, fixed: Fixed, fill: Callable[[jax.Array], Any] = lambda x: x) -> Params:
    """Return the free params with `fill(array)` in the place of each fixed array."""
    if fixed is None:
        return free
    return jax.tree.map(
        lambda held, leaf: leaf if held is None else fill(held), fixed, free, is_leaf=is_none
    )


def with_zeros(space: Space, tree: Any, fixed: Fixed) -> Params:
    """Return a vector like the params, in the working precision, and zero on a fixed leaf."""
    free = space.decode(tree, wide=True)
    return merge(free, fixed, lambda held: jnp.zeros(held.shape, space.dtype))


def drop(tree: Params, fixed: Fixed) -> Params:
    """Return a tree like the params with None in the fixed places, whatever was there."""
    if fixed is None:
        return tree
    try:
        return jax.tree.map(
            lambda held, leaf: leaf if held is None else None, fixed, tree, is_leaf=is_none
        )
    except ValueError:  # The caller's check of shapes can name the argument.
        return tree


def as_floats(held: jax.Array) -> jax.Array:
    """Return a fixed array as the floats that stand for it in a stored state."""
    return jnp.asarray(held, held.dtype if jnp.issubdtype(held.dtype, jnp.inexact) else float)


def zeros(held: jax.Array) -> jax.Array:
    """Return floating zeros in the place of a fixed array."""
    return jnp.zeros_like(as_floats(held))


def numbers(tree: Params) -> Params:
    """Return a tree with None in the place of each leaf that is not a number."""
    return jax.tree.map(lambda leaf: leaf if _is_number(leaf) else None, tree)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":  # `as_array` would copy it.
        return True
    # The gradient in a boolean is no array to `as_array`, but has its place.
    return getattr(leaf, "dtype", None) == jax.dtypes.float0 or as_array(leaf) is not None
